"""What an agent's core is given of the real world: the network, DNS and the user's hooks."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable

from ice.aio.network import SystemNetwork
from ice.aio.tls import check_identity
from ice.environment import Environment, TlsIdentity
from sipua.config import SipConfig
from sipua.errors import ConfigError, UsageError
from sipua.net.intercept import Hook
from sipua.net.locate import Dns
from sipua.net.system_dns import SystemDns
from sipua.net.transports import IDENTITY_SETTINGS

# The last member waits until all sockets have closed.
Surroundings = tuple[Environment, Dns, Callable[[], Awaitable[None]]]


def system_surroundings(sip: SipConfig) -> Surroundings:
    """The real network and DNS. Raises ConfigError if the client certificate cannot be used."""
    if sip.client_certificate:
        try:
            check_identity(TlsIdentity(sip.client_certificate, sip.client_key), IDENTITY_SETTINGS)
        except OSError as error:
            raise ConfigError(str(error)) from None
    network = SystemNetwork()
    return network.environment(), SystemDns(), network.close


def guarded_hook(hook: Hook) -> Hook:
    """Wrap a user's hook so that it cannot cancel the core's work. Raises UsageError."""
    if not callable(hook) or inspect.iscoroutinefunction(hook):
        raise UsageError("a hook must be a plain function, as the message cannot wait")

    def guarded(text: str) -> str | None:
        try:
            return hook(text)
        except asyncio.CancelledError as error:  # from a cancelled task's result
            raise RuntimeError("the hook was cancelled") from error

    return guarded
