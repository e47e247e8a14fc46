"""Every failure that sipua raises."""

from sipua.text import redacted


class SipuaError(Exception):
    """`cause` is a stable word for programs, and `str()` of the error explains it to people.

    `status` is the SIP status code, where there was one.
    """

    def __init__(self, cause: str, explanation: str, status: int | None = None) -> None:
        self.explanation = redacted(explanation)  # it may quote a peer, or a URI with a password
        super().__init__(self.explanation)
        self.cause = cause
        self.status = status


class UsageError(SipuaError, ValueError):
    """An argument is wrong, or this is not the moment for the call."""

    def __init__(self, explanation: str) -> None:
        super().__init__("usage", explanation)


class ConfigError(UsageError):
    """The configuration cannot be used."""


class NetworkError(SipuaError):
    """We cannot listen where we are to."""


class RegistrationError(SipuaError):
    """An account's registrar refused us, or did not answer."""


class CallError(SipuaError):
    """A call, a change to it or a message failed."""


class CallEndedError(CallError):
    """The call was over before the operation was. `cause` is the reason of its `ended` event."""


class AudioError(SipuaError):
    """A sound file or device cannot be used."""
