"""A SIP user agent whose calls get through NATs, and which says why when one does not."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ice import TurnServer
    from sipua import events
    from sipua.agent import UserAgent
    from sipua.call import Call
    from sipua.conference import Conference
    from sipua.config import Account, Config, IceConfig, MediaConfig, SipConfig, User
    from sipua.errors import (
        AudioError,
        CallEndedError,
        CallError,
        ConfigError,
        NetworkError,
        RegistrationError,
        SipuaError,
        UsageError,
    )
    from sipua.media.recording import Recording
    from sipua.sip.body import Part
    from sipua.subscription import Subscription
    from sipua.trace import TraceEntry

__all__ = [
    "Account",
    "AudioError",
    "Call",
    "CallEndedError",
    "CallError",
    "Conference",
    "Config",
    "ConfigError",
    "IceConfig",
    "MediaConfig",
    "NetworkError",
    "Part",
    "Recording",
    "RegistrationError",
    "SipConfig",
    "SipuaError",
    "Subscription",
    "TraceEntry",
    "TurnServer",
    "UsageError",
    "User",
    "UserAgent",
    "events",
]

# The modules that hold the public names, in the order to search them: the lightest first.
_MODULES = (
    "errors",
    "config",
    "trace",
    "sip.body",
    "media.recording",
    "call",
    "conference",
    "subscription",
    "agent",
)


def __getattr__(name: str) -> object:
    """Import on first use, so that `sipua --help` need not wait for numpy and asyncio."""
    if name == "events":
        return import_module("sipua.events")
    if name == "TurnServer":
        return import_module("ice").TurnServer
    for module in _MODULES if name in __all__ else ():
        if value := getattr(import_module(f"sipua.{module}"), name, None):
            globals()[name] = value
            return value
    raise AttributeError(f"module 'sipua' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
