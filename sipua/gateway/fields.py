"""The header fields that `gateway.headers` lets cross from one call to the other."""

import re
from fnmatch import fnmatchcase

from sipua import Call, ConfigError

HOPS = "X-Sipua-Hops"  # Max-Forwards begins anew with each call, so a loop would never end

_SHORT_FORMS = {"s": "subject", "y": "identity"}
# Each side has its own of these, or the gateway vouches for them. So they never cross.
_OURS = re.compile(
    r"""[a-z] | via | from | to | call-id | cseq | contact | max-forwards | (record-)?route | path
    | content-.* | mime-version | accept | allow | (un)?supported | (proxy-)?require | recv-info
    | rseq | rack | expires | session-expires | min-se | replaces | join | target-dialog
    | (proxy-)?authorization | (www|proxy)-authenticate | authentication-info
    | user-agent | reason | warning | retry-after | x-sipua-.*
    | p-asserted-identity | p-preferred-identity | remote-party-id | privacy""",
    re.VERBOSE,
)
_ENOUGH_TO_TELL = 6  # digits at the end of a number, which are the same in all its formats


def check_names(names: tuple[str, ...]) -> None:
    """Raise ConfigError unless each is a field that may cross, or a prefix with `*`."""
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*\*?", name):
            raise ConfigError(f'headers has {name!r}, which is not like "Diversion" or "X-*"')
        if _OURS.fullmatch(name.lower()):
            raise ConfigError(f"headers has {name}, which the gateway writes itself")


def fields_of(
    call: Call, names: tuple[str, ...], *, to_trunk: bool, withheld: str | None = None
) -> list[tuple[str, str]]:
    """The listed fields of the peer's INVITE or latest response, in their order.

    `withheld` is the caller's number if that is withheld, and may be empty. A client gets no field
    that would give it away, nor who has diverted the call if that is private.
    """
    if not names:
        return []
    hidden, digits = set[str](), ""
    if not to_trunk and withheld is not None:
        hidden, digits = {"identity"}, withheld[-_ENOUGH_TO_TELL:]
    if not to_trunk and any(diversion.private for diversion in call.diversions):
        hidden |= {"diversion", "history-info"}
    fields = []
    for name, value in call.headers:
        key = _SHORT_FORMS.get(name.lower(), name.lower())
        listed = any(fnmatchcase(key, pattern.lower()) for pattern in names)
        secret = key in hidden or (digits and digits in value)
        if listed and not secret and not _OURS.fullmatch(key) and _can_be_sent(name, value):
            fields.append((name, value))
    return fields


def hops_of(call: Call) -> int:
    """How many times the call has already passed through a gateway of ours."""
    given = call.header(HOPS) or ""
    return int(given) if re.fullmatch(r"[0-9]{1,3}", given) else 0


def _can_be_sent(name: str, value: str) -> bool:
    return bool(re.fullmatch(r"[\w.-]+", name, re.ASCII)) and value.replace("\t", " ").isprintable()
