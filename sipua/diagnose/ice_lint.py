"""The rules for ICE's attributes. RFC 5245 is cited, as RFC 8839 changes none of these."""

import re
from collections.abc import Iterator

from ice.address import format_address, is_private, is_unspecified, parse_ip
from ice.candidate import HOST, Candidate
from ice.dialects import DIALECTS
from sdp import Media
from sipua.diagnose.finding import LineFinding
from sipua.diagnose.pasted import Pasted

_SHORTEST = {"ice-ufrag": 4, "ice-pwd": 22}


def check_ice(pasted: Pasted) -> Iterator[LineFinding]:
    yield from _levels(pasted)
    for media in (media for media in pasted.sdp.media if media.port):
        n, lines = pasted.line_of(media), media.attributes("candidate")
        if dialect := next((d for d in DIALECTS.values() if d.recognises(lines)), None):
            words = (
                f"These candidates are of the {dialect.name} dialect: use --dialect to speak it."
            )
            yield LineFinding(
                "note", "dialect", words, pasted.line_of(media, "candidate"), "RFC 5245 §15.1"
            )
            if not dialect.has_stream_credentials:
                continue
        if media.ice_mismatch:
            words = "The answerer saw that the offer was rewritten on its way, so ICE is not used."
            yield LineFinding(
                "warning",
                "ice-mismatch",
                words,
                pasted.line_of(media, "ice-mismatch"),
                "RFC 5245 §6.1",
            )
            continue
        absent = [a for a in _SHORTEST if not (media.attribute(a) or pasted.sdp.attribute(a))]
        if len(absent) == 1 or (absent and lines):
            words = f"There is no a={' and no a='.join(absent)}, so no check can be made."
            yield LineFinding("error", "no-credentials", words, n, "RFC 5245 §15.4")
        yield from _candidates(pasted, media)
        yield from _defaults(pasted, media)
        yield from _remote_candidates(pasted, media)
        yield from _reach(pasted, media)


def _levels(pasted: Pasted) -> Iterator[LineFinding]:
    for level in pasted.levels:
        for name, shortest in _SHORTEST.items():
            for n, value in pasted.attributes(level, name):
                if not re.fullmatch(f"[A-Za-z0-9+/]{{{shortest},256}}", value):
                    words = (
                        f"{name} must be {shortest} to 256 letters, digits, + or /, and no other "
                        f"characters. This one has {len(value)} in all."
                    )
                    yield LineFinding("error", "bad-credentials", words, n, "RFC 5245 §15.4")
        misplaced = {"ice-lite": "15.3"} if isinstance(level, Media) else {"candidate": "15.1"}
        for name, section in misplaced.items():
            for n, _ in pasted.attributes(level, name):
                where = "before the first" if isinstance(level, Media) else "after its"
                words = f"a={name} belongs {where} m= line."
                yield LineFinding("error", "wrong-level", words, n, f"RFC 5245 §{section}")


def _candidates(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    for n, value in pasted.attributes(media, "candidate"):
        try:
            candidate = Candidate.parse(value)
        except ValueError as error:
            words = f"This candidate cannot be read: {error}."
            yield LineFinding("error", "bad-candidate", words, n, "RFC 5245 §15.1")
            continue
        if not 0 < candidate.priority < 2**31:
            words = f"The priority {candidate.priority} is not from 1 to 2147483647."
            yield LineFinding("error", "bad-priority", words, n, "RFC 5245 §15.1")
        related = candidate.related_address is not None and candidate.related_port is not None
        if candidate.type != HOST and not related:
            words = f"A {candidate.type} candidate needs raddr and rport."
            yield LineFinding("error", "no-related-address", words, n, "RFC 5245 §15.1")
        if candidate.type != HOST and pasted.sdp.ice_lite:
            words = f"A lite agent has only host candidates, and this one is {candidate.type}."
            yield LineFinding("error", "lite-not-host", words, n, "RFC 5245 §4.2")


def _defaults(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    listed = {(c.component, c.transport_address) for c in media.candidates}
    for component in sorted({c for c, _ in listed} & ({1} if media.rtcp_mux else {1, 2})):
        default = pasted.sdp.destination_of(media, component)
        if default is None or not parse_ip(default[0]) or is_unspecified(default[0]):
            continue  # a host name, or trickle's 0.0.0.0, is no mismatch
        if (component, default) not in listed:
            words = (
                f"{'RTP' if component == 1 else 'RTCP'} is directed to {format_address(default)}, "
                "which is none of its candidates. An ALG or proxy may have rewritten the SDP, "
                "and the peer may then give up ICE."
            )
            n = pasted.line_of(media, "rtcp" if component == 2 else "")
            yield LineFinding("error", "default-not-candidate", words, n, "RFC 5245 §5.1")


def _remote_candidates(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    values, named = media.attributes("remote-candidates"), media.remote_candidates
    n, components = pasted.line_of(media, "remote-candidates"), {c.component for c in named}
    if values and (not named or len(" ".join(values).split()) != 3 * len(named)):
        words = "Expected COMPONENT ADDRESS PORT, once for each component."
    elif len(components) < len(named):
        words = (
            f"a=remote-candidates names {len(named)} candidates for {len(components)} "
            "component(s), so the peer cannot tell which pair was selected."
        )
    else:
        return
    yield LineFinding("error", "bad-remote-candidates", words, n, "RFC 5245 §9.1.2.2")


def _reach(pasted: Pasted, media: Media) -> Iterator[LineFinding]:
    """Note a stream that has only private addresses."""
    n, default = pasted.line_of(media), pasted.sdp.destination_of(media)
    ice = pasted.sdp.ice_of(media)
    if ice and (media.remote_candidates or "trickle" in ice.options):
        return  # these are not all of its candidates
    addresses = [c.address for c in media.candidates] or ([default[0]] if default else [])
    if addresses and all(is_private(a) and not is_unspecified(a) for a in addresses):
        words = "Every address is private. From another network, media may not get here."
        yield LineFinding("note", "private-only", words, n, "RFC 5245 §2.1")
