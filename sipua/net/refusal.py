"""The record of a request that we have turned away, for telling the user."""

from typing import NamedTuple

from ice.address import Address
from sipua.sip.message import Request


class Grounds(NamedTuple):
    """Why we refuse a request. `key` is the setting that would admit it, if there is one."""

    cause: str
    explanation: str
    key: str | None = None


class RefusedRequest(NamedTuple):
    """A refused request. It may be malformed, so reading its fields may raise ValueError.

    `request` is None if we closed a connection unread, and `status` is None if we sent no response.
    """

    request: Request | None
    source: Address
    status: int | None
    grounds: Grounds


# These statuses always mean that the request's form is at fault, so they need no grounds given.
_FAULTS_OF_FORM = {
    400: Grounds("malformed", "it is malformed"),
    405: Grounds("unsupported", "we do not take this method"),
    415: Grounds("unsupported", "we cannot read a body of this type or encoding"),
    416: Grounds("unsupported", "its Request-URI is not sip, sips or tel"),
    469: Grounds("unsupported", "we do not know its Info-Package"),
    489: Grounds("unsupported", "we do not know its Event"),
    501: Grounds("unsupported", "we do not know this method"),
}
_FIELDS_AT_FAULT = {
    415: ("content-type", "content-encoding"),
    469: ("info-package",),
    489: ("event",),
}


def fault_of_form(request: Request, status: int, warning: str) -> Grounds | None:
    """The grounds that a status implies by itself, if it does."""
    grounds = _FAULTS_OF_FORM.get(status)
    if grounds is None:
        return None
    values = ", ".join(filter(None, map(request.get, _FIELDS_AT_FAULT.get(status, ()))))
    words = grounds.explanation + (f" ({values[:80]})" if values else "")
    return Grounds(grounds.cause, warning or words)
