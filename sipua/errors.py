"""Every failure that sipua raises."""

from sipua.text import redacted


class SipuaError(Exception):
    """The base class of every error that sipua raises.

    `cause` is a stable word for programs, listed in docs/causes.md. `explanation`, which is also
    `str()` of the error, is a sentence for people. `status` is the SIP status code, if there was
    one.
    """

    def __init__(self, cause: str, explanation: str, status: int | None = None) -> None:
        self.explanation = redacted(explanation)  # it may quote a peer, or a URI with a password
        super().__init__(self.explanation)
        self.cause = cause
        self.status = status


class UsageError(SipuaError, ValueError):
    """An argument is wrong, or the method cannot be used in the present state."""

    def __init__(self, explanation: str) -> None:
        super().__init__("usage", explanation)


class ConfigError(UsageError):
    """The configuration cannot be used."""


class NetworkError(SipuaError):
    """The agent cannot listen on an address that the configuration names."""


class RegistrationError(SipuaError):
    """An account's registrar refused us, or did not answer."""


class CallError(SipuaError):
    """A call, a change to it or a message failed."""


class CallEndedError(CallError):
    """The call was over before the operation was. `cause` is the reason of its `ended` event."""


class AudioError(SipuaError):
    """A sound file or device cannot be used."""
