"""Bytes to messages (RFC 3261 §7, §18.3)."""

import re
from collections.abc import Iterator
from dataclasses import replace

from sipua.sip.fields import MAX_URI, TOKEN, Via, number, on_one_line, split
from sipua.sip.message import Header, Request, Response, SipMessage
from sipua.sip.uri import Uri, parse_uri

MAX_MESSAGE = 65_535
MAX_HEADERS = 500
MAX_ITEMS = 1000  # parameters in one header, and as many members of lists: each becomes an object

_TOO_LARGE = f"the message is too large: the limit is {MAX_MESSAGE} bytes"
_NO_URI = Uri("invalid")
_BLANK_LINE = re.compile(rb"\r?\n\r?\n")
_HEADER = re.compile(rf"({TOKEN})[ \t]*:(.*)", re.DOTALL)
_PLAIN_HEADER = re.compile(rf"^({TOKEN}):[ \t]*+([^\r\n]*+)(?<![ \t])(?:\r\n|\Z)", re.MULTILINE)
_REQUEST_LINE = re.compile(rf"({TOKEN}) +(\S.*?) +SIP/([0-9]+\.[0-9]+) *", re.IGNORECASE)
_STATUS_LINE = re.compile(r"SIP/2\.0 +([1-6][0-9]{2})(?: (.*))?", re.IGNORECASE)
_LINE_ENDS = re.compile(rb"[\r\n]+")
_LENGTH = re.compile(
    rb"^(?:content-length|l)(?:[ \t]|\r?\n[ \t])*:\s*(\S*)", re.IGNORECASE | re.MULTILINE
)


class SipSyntaxError(ValueError):
    """`request` is what could be read of it, if that is enough to send `status` back."""

    def __init__(self, problem: str, request: Request | None = None, status: int = 400) -> None:
        super().__init__(problem)
        self.request = request
        self.status = status


def parse(data: bytes) -> Request | Response:
    """One datagram or frame. Raises SipSyntaxError."""
    if len(data) > MAX_MESSAGE:
        raise SipSyntaxError(_TOO_LARGE, status=513)
    head, *rest = _BLANK_LINE.split(data.lstrip(b"\r\n"), maxsplit=1)
    start, _, fields = head.decode(errors="surrogateescape").partition("\n")
    start = start.rstrip("\r")
    headers, problem = parse_headers(fields)
    message, fault, status = _from_start_line(start, headers)
    if len(head) > MAX_ITEMS and max(head.count(b";"), head.count(b",")) > MAX_ITEMS:
        problem = f"the header has more than {MAX_ITEMS} parameters or list members"
    problem = fault or problem
    problem = problem or _check(message) or _take_body(message, rest[0] if rest else b"")
    if problem:
        raise SipSyntaxError(problem, _answerable(message), status)
    return message


def _answerable(message: SipMessage) -> Request | None:
    if isinstance(message, Request) and message.method != "ACK" and message.get("via"):
        return message
    return None


def _from_start_line(start: str, headers: list[Header]) -> tuple[Request | Response, str, int]:
    """With what is wrong with that line, and the status that says so."""
    if match := _STATUS_LINE.fullmatch(start):
        return Response(int(match[1]), on_one_line(match[2] or ""), headers), "", 400
    match = _REQUEST_LINE.fullmatch(" ".join(start.split()))
    if not match:
        raise SipSyntaxError("it does not begin with a request line or status line")
    uri, problem, status = _NO_URI, "", 400
    if match[3] != "2.0":
        problem, status = f"SIP/{match[3][:10]} is not supported", 505
    elif len(match[2]) > MAX_URI:
        problem, status = f"the Request-URI is longer than {MAX_URI} characters", 414
    else:
        try:
            uri = parse_uri(match[2])
        except ValueError:
            problem = "the Request-URI is malformed"
    uri = replace(uri, headers="") if uri.headers else uri
    return Request(match[1], uri, headers), problem, status


def parse_headers(text: str) -> tuple[list[Header], str]:
    """The fields that can be read, and what is wrong with the rest."""
    headers = _PLAIN_HEADER.findall(text)
    if len(headers) == text.count("\n") + 1 <= MAX_HEADERS:  # as nearly always
        return headers, ""
    lines: list[list[str]] = []
    for line in text.replace("\r\n", "\n").split("\n"):
        if line[:1] in " \t" and lines:  # §7.3.1: folding
            lines[-1].append(line.strip(" \t"))
        elif line:
            lines.append([line])
    headers, problem = [], ""
    for pieces in lines[:MAX_HEADERS]:
        match = _HEADER.fullmatch(" ".join(pieces))
        if match and "\r" not in match[2]:  # we copy fields, and others end a line at a lone CR
            headers.append((match[1], match[2].strip(" \t")))
        else:
            problem = "a header line is malformed"
    if len(lines) > MAX_HEADERS:
        problem = f"there are too many header fields: the limit is {MAX_HEADERS}"
    return headers, problem


def _check(message: Request | Response) -> str:
    for name in ("From", "To", "Call-ID", "CSeq"):
        if len(values := message.get_all(name)) != 1 or not values[0]:
            return f"there must be exactly one {name}"
    for name, meaning in (
        ("Via", "via"),
        ("From", "sender"),
        ("To", "recipient"),
        ("CSeq", "cseq"),
    ):
        try:
            getattr(message, meaning)
        except ValueError:
            return f"{name} is malformed"
    if isinstance(message, Request) and message.cseq[1] != message.method:
        return "CSeq names another method"
    return ""


def _take_body(message: SipMessage, rest: bytes) -> str:
    declared = set(message.get_all("content-length"))
    if not declared:
        message.body = rest
        return ""
    text = declared.pop()
    if declared or not text.isdigit() or (length := number(text)) is None:
        return "Content-Length is malformed"
    if length > len(rest):
        return "the body is shorter than Content-Length"
    message.body = rest[:length]
    return ""


def readable_via(request: Request) -> Via | None:
    """Even a broken request says where to complain, as a rule."""
    try:
        return Via.parse(split(split(request.get("via") or "", ",")[0], ";")[0])
    except ValueError:
        return None


class Framer:
    """Cuts a stream into messages, and into the CRLFs of keepalives (RFC 5626 §3.5.1)."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0
        self._size: int | None = None

    @property
    def unfinished(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Raises SipSyntaxError where the stream cannot be followed any further."""
        buffer = self._buffer
        buffer += data
        while buffer:
            if self._size is None:
                self._size = self._measure()
            if self._size is None or len(buffer) < self._size:
                return
            frame = bytes(buffer[: self._size])
            del buffer[: self._size]
            self._size, self._searched = None, 0
            yield frame

    def _measure(self) -> int | None:
        buffer = self._buffer
        if line_ends := _LINE_ENDS.match(buffer):
            return line_ends.end()
        blank = _BLANK_LINE.search(buffer, self._searched)
        if blank is None:
            self._searched = max(0, len(buffer) - 3)
            if len(buffer) > MAX_MESSAGE:
                raise SipSyntaxError(_TOO_LARGE, self._head(MAX_MESSAGE), 513)
            return None
        lengths = {value.decode("latin-1") for value in _LENGTH.findall(buffer, 0, blank.start())}
        text = lengths.pop() if lengths else "0"
        if lengths or not text.isdigit() or (length := number(text)) is None:
            raise SipSyntaxError("Content-Length is malformed", self._head(blank.end()))
        if blank.end() + length > MAX_MESSAGE:
            raise SipSyntaxError(_TOO_LARGE, self._head(blank.end()), 513)
        return blank.end() + length

    def _head(self, size: int) -> Request | None:
        """Enough of a request to refuse it."""
        try:
            message = parse(bytes(self._buffer[: min(size, MAX_MESSAGE)]))
        except SipSyntaxError as error:
            return error.request
        return _answerable(message)
