"""The rules that an SDP can break by itself, apart from ICE's."""

import re
from collections.abc import Iterator

from ice.address import family, is_unspecified, parse_ip
from sdp import Media
from sipua.diagnose.finding import LineFinding
from sipua.diagnose.ice_lint import check_ice
from sipua.diagnose.pasted import Level, Pasted

_SESSION_ORDER, _MEDIA_ORDER = "vosiuepcbtzka", "micbka"
_FIRST_DYNAMIC = 96


def lint(pasted: Pasted) -> Iterator[LineFinding]:
    yield from _session(pasted)
    for level in pasted.levels:
        yield from _syntax(pasted, level)
    for media in (media for media in pasted.sdp.media if media.port):
        yield from _destination(pasted, media)
        if "RTP/" in media.protocol.upper():
            yield from _formats(pasted, media)
            yield from _encryption(pasted, media)
    yield from check_ice(pasted)


def _session(pasted: Pasted) -> Iterator[LineFinding]:
    session, first = pasted.sdp, pasted.line_of(pasted.sdp)
    for kind in "ost":
        if not session.values(kind):
            yield LineFinding(
                "error", "missing-line", f"There is no {kind}= line.", first, "RFC 4566 §5"
            )
    origin = next((n for n, line in pasted.lines(session) if line.kind == "o"), None)
    if origin and session.origin is None:
        words = "Expected o=USER SESSION VERSION IN IP4 ADDRESS, with a number as the version."
        yield LineFinding("error", "bad-origin", words, origin, "RFC 4566 §5.2")
    if not any(media.port for media in session.media):
        words = "No stream is in use, so nothing will be heard."
        yield LineFinding("warning", "no-media", words, first, "RFC 3264 §5")
    if pasted.more:
        words = "Another SDP begins here. Only the first is checked."
        yield LineFinding("note", "more-sdp", words, pasted.more, "RFC 4566 §5")


def _syntax(pasted: Pasted, level: Level) -> Iterator[LineFinding]:
    order, reached = _MEDIA_ORDER if isinstance(level, Media) else _SESSION_ORDER, 0
    for n, (kind, value) in pasted.lines(level):
        position = order.find("t" if kind == "r" else kind)
        if not kind:
            words = "This is not LETTER=VALUE. Has a long line been wrapped?"
            yield LineFinding("error", "bad-line", words, n, "RFC 4566 §5")
        elif position < 0:
            words = f"A {kind}= line cannot stand here."
            yield LineFinding("error", "bad-line", words, n, "RFC 4566 §5")
        elif position < reached:
            words = f"{kind}= must come before {order[reached]}=. Strict parsers refuse this."
            yield LineFinding("error", "line-order", words, n, "RFC 4566 §5")
        reached = max(reached, position)
        if kind == "c" and (words := _connection_problem(value)):
            yield LineFinding("error", "bad-connection", words, n, "RFC 4566 §5.7")


def _connection_problem(value: str) -> str:
    match = re.fullmatch(r"IN +IP([46]) +([\w.:-]+)(?:/[0-9]+)*", value.strip())
    if not match:
        return "Expected c=IN IP4 ADDRESS, or IP6."
    if parse_ip(match[2]) and family(match[2]) != int(match[1]):
        return f"{match[2]} is not an IPv{match[1]} address."
    return ""


def _destination(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    n, destination = pasted.line_of(media), pasted.sdp.destination_of(media)
    if destination is None:
        words = "Neither this stream nor the session has a usable c= line."
        yield LineFinding("error", "no-connection", words, n, "RFC 4566 §5.7")
    elif is_unspecified(destination[0]) and pasted.sdp.ice_of(media) is None:
        words = f"The address {destination[0]} asks for no media: the old way to hold a call."
        yield LineFinding("note", "old-hold", words, n, "RFC 3264 §8.4")
    if media.attribute("rtcp") is not None and media.rtcp is None:
        words = "Expected a=rtcp:PORT, and perhaps IN IP4 ADDRESS."
        yield LineFinding(
            "error", "bad-rtcp", words, pasted.line_of(media, "rtcp"), "RFC 3605 §2.1"
        )


def _formats(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    n, tokens = pasted.line_of(media), set(media.format_tokens)
    if not tokens or not all(re.fullmatch("[0-9]{1,3}", t) and int(t) < 128 for t in tokens):
        words = "The m= line must end with payload types, from 0 to 127."
        yield LineFinding("error", "bad-format", words, n, "RFC 4566 §5.14")
    for format_ in media.formats:
        if format_.payload_type >= _FIRST_DYNAMIC and not format_.name:
            words = f"Payload type {format_.payload_type} has no a=rtpmap, so nobody can use it."
            yield LineFinding("warning", "no-rtpmap", words, n, "RFC 3264 §5.1")
        if media.rtcp_mux and 64 <= format_.payload_type <= 95:
            words = f"With rtcp-mux, payload type {format_.payload_type} can be taken for RTCP."
            yield LineFinding("error", "mux-payload-type", words, n, "RFC 5761 §4")
    for name in ("rtpmap", "fmtp"):
        for n, value in pasted.attributes(media, name):
            if value.partition(" ")[0] not in tokens:
                words = f"This {name} is for a payload type that the m= line does not list."
                yield LineFinding("warning", "unlisted-format", words, n, "RFC 4566 §6")


def _encryption(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    keys = pasted.attributes(media, "crypto")
    if "SAVP" in media.protocol.upper() and not keys:
        names = ("fingerprint", "key-mgmt", "zrtp-hash")
        if not any(level.attribute(name) for level in (media, pasted.sdp) for name in names):
            words = f"{media.protocol} needs keys, and there is no a=crypto or a=fingerprint."
            yield LineFinding("error", "no-keys", words, pasted.line_of(media), "RFC 4568 §5.1.1")
    if keys:
        words = "The media keys are in this SDP. Send it by TLS, and take care where you paste it."
        yield LineFinding("note", "keys-in-sdp", words, keys[0][0], "RFC 4568 §8.3")
