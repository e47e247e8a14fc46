"""Reading the URIs and addresses that real devices send, where they break the grammar.

A slip is a fault that leaves the meaning clear. Each function here returns words for the slip that
it forgave, or raises ValueError if the text could mean two things. The words never quote the text,
which may hold a password.
"""

import re
from functools import lru_cache
from urllib.parse import quote

from ice.address import parse_address
from sipua.sip.uri import Uri, parse_uri

UNKNOWN_HOST = "unknown.invalid"  # stands in for a host that cannot be read, and is never looked up

_LONGEST_CACHED = 256
_ALLOWED_IN_URI = "".join(c for c in map(chr, range(0x21, 0x7F)) if c not in '"<>')
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*+): *+(.*)")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_QUOTED_VALUE = re.compile(r'(?<==)"[^"]*+"')
_NEEDS_ESCAPE = re.compile(r"[#\[\\\]^`{|}]")
_NAME_AND_PORT = re.compile(r"([A-Za-z0-9_.-]{1,253})(?::([0-9]{0,5}))?")
_BRACKETS_IN_VALUE = re.compile(r'(?<==)"<[^<>"]*+>"')  # as in +sip.instance="<urn:uuid:...>"
_SECOND_URI = re.compile(r"[ \t,](?:sips?|tel):", re.IGNORECASE)
_URI_START = re.compile(r"(?<![A-Za-z0-9:])(?:sips?|tel):", re.IGNORECASE)
_NUMBER_WITH_PARAMETERS = re.compile(r"(?i:sips?):\+?[0-9*#]++(?:;(?!(?i:tag)=)[^;@]*+)++@")


def readable(text: str) -> str:
    """The text, with any bytes that were not UTF-8 taken for Latin-1."""
    return text if text.isascii() else _UNDECODED.sub(lambda c: chr(ord(c[0]) - 0xDC00), text)


def read_uri(text: str) -> tuple[Uri, str]:
    """A peer's URI and its slip, if it has one. Raises ValueError.

    The parts of the result are escaped properly, while `str()` gives it back as it came.
    """
    return _read_cached(text) if len(text) <= _LONGEST_CACHED else _read(text)


def _host_and_port(text: str) -> tuple[str, int | None]:
    """The host and port of a URI, whatever is wrong with them.

    A name such as `0498765` or `10.1` is kept: it fails `is_host`, so nothing is sent to it.
    """
    try:
        host, port = parse_address(text, 0)
    except ValueError:
        match = _NAME_AND_PORT.fullmatch(text)
        host, port = (match[1], int(match[2] or 0)) if match else (UNKNOWN_HOST, 0)
    return (host.lower(), port or None) if port < 65536 else (UNKNOWN_HOST, None)


def _read(text: str) -> tuple[Uri, str]:
    text = text.strip(" \t")
    try:
        uri = parse_uri(text)
    except ValueError:
        return _repaired(text)
    slip = ""
    if uri.is_sip and _NEEDS_ESCAPE.search(uri.user):
        slip = "the user part has a character that should be escaped"
    elif uri.is_sip and (";;" in text or text.endswith(";")):
        slip = "the URI has an empty parameter"
    elif "_" in uri.host:
        slip = "the host name has an underscore"
    return uri if str(uri) == text else uri.spelled(text), slip


_read_cached = lru_cache(maxsize=1024)(_read)


def _repaired(text: str) -> tuple[Uri, str]:
    if _CONTROL.search(text):
        raise ValueError("the URI has a control character")
    match = _SCHEME.fullmatch(text)
    if not match:
        user_and_host = _without_padding(text if "@" in text else f"{text}@")
        return _sip_uri("sip", user_and_host), "the URI has no scheme"
    # What would end a request line's URI, or a pair of angle brackets, cannot go back as it came.
    scheme, rest = match[1].lower(), "".join(map(_safe_to_repeat, _without_padding(match[2])))
    uri = _sip_uri(scheme, rest) if scheme in ("sip", "sips") else Uri(scheme, _escaped(rest))
    if uri.host == UNKNOWN_HOST:
        slip = "the URI's host or port cannot be read"
    elif _escaped(text) != text:
        slip = "the URI has a space, a quote or another character that should be escaped"
    else:
        slip = "the URI's user or host is not valid"
    return uri.spelled(f"{match[1]}:{rest}"), slip


def _sip_uri(scheme: str, text: str) -> Uri:
    text = _QUOTED_VALUE.sub(lambda value: quote(readable(value[0]), "=%"), text)
    # Of several @, the host follows the last that comes before any parameter or header.
    first = text.find("@") + 1
    end = min((i for i in (text.find(";", first), text.find("?", first)) if i >= 0), default=None)
    user, _, host_and_port = text[:end].rpartition("@")
    parameters, _, headers = _escaped(text[end:] if end is not None else "").partition("?")
    pairs = (p.replace("@", "%40").partition("=") for p in parameters.split(";") if p)
    is_bare_ipv6 = host_and_port.count(":") > 1 and not host_and_port.startswith("[")
    host, port = (UNKNOWN_HOST, None) if is_bare_ipv6 else _host_and_port(host_and_port)
    named = tuple((name, value if equals else None) for name, equals, value in pairs)
    user, headers = _escaped(user).replace("@", "%40"), headers.replace("@", "%40")
    return Uri(scheme, user, host, port, named, headers)


def _without_padding(text: str) -> str:
    """Without the spaces on either side of each separator."""
    return "".join(piece.strip(" \t") for piece in re.split("([;@])", text))


def _escaped(text: str) -> str:
    return quote(readable(text), _ALLOWED_IN_URI)


def _safe_to_repeat(character: str) -> str:
    harmless = character.isprintable() or _UNDECODED.match(character)
    return character if harmless and character not in " <>" else quote(character)


def cut_address(text: str) -> tuple[str, str, str, str]:
    """The display name, URI, parameters and slip of an address whose quotes or brackets are wrong.

    Raises ValueError unless exactly one part of it can be the URI (RFC 4475 §3.1.2.6): otherwise a
    proxy might vouch for one caller while we show another.
    """
    masked = _BRACKETS_IN_VALUE.sub(lambda value: "_" * len(value[0]), text)
    opening = masked.rfind("<")
    closing = masked.find(">", opening + 1)
    found = _URI_START.search(masked, opening + 1)
    if 0 <= opening < closing:
        start, end, slip = opening + 1, closing, "the display name is not quoted properly"
    elif found or "@" in masked.partition(";")[0]:
        start = found.start() if found else opening + 1
        end = closing if closing > start else start + end_of_bare_uri(text[start:])
        slip = "the URI lacks its scheme or an angle bracket"
    else:
        raise ValueError("it has no URI")
    if _URI_START.search(masked, 0, start):
        raise ValueError("it has more than one URI")
    name = text[:start].replace('\\"', '"').strip(' \t"<')
    return name, text[start:end], text[end:].removeprefix(">"), slip


def end_of_bare_uri(text: str) -> int:
    """Where a URI without angle brackets ends, and the field's parameters begin (RFC 3261 §20).

    That is at the first semicolon, except within a number such as `sip:+15550100;npdi@example.org`.
    Raises ValueError if a second URI comes before it.
    """
    number = _NUMBER_WITH_PARAMETERS.match(text)
    end = text.find(";", number.end() if number else 0)
    end = len(text) if end < 0 else end
    if _SECOND_URI.search(text, 0, end):
        raise ValueError("it has more than one URI")
    return end
