"""The rules that an answer can break against its offer. Line numbers are the answer's."""

from collections.abc import Iterator

from ice.address import family, parse_ip
from sdp import Format, Media, SessionDescription
from sipua.diagnose.finding import LineFinding
from sipua.diagnose.pasted import Pasted

_NO_CODECS = ("telephone-event", "cn")


def lint_answer(answer: Pasted, offer: SessionDescription) -> Iterator[LineFinding]:
    if len(answer.sdp.media) != len(offer.media):
        words = f"The offer has {len(offer.media)} m= line(s), the answer {len(answer.sdp.media)}."
        yield LineFinding("error", "stream-count", words, answer.line_of(answer.sdp), "RFC 3264 §6")
    for media, offered in zip(answer.sdp.media, offer.media, strict=False):
        n = answer.line_of(media)
        if media.kind != offered.kind:
            words = f"This answers {offered.kind} with {media.kind}."
            yield LineFinding("error", "stream-kind", words, n, "RFC 3264 §6.1")
        elif media.port and not offered.port:
            words = "The offer's port is 0, so the answer's must be."
            yield LineFinding("error", "stream-revived", words, n, "RFC 3264 §8.2")
        elif media.port:
            yield from _media(answer, media, offer, offered)
            yield from _encryption(answer, media, offered)
            yield from _ice(answer, media, offer, offered)


def _media(
    answer: Pasted, media: Media, offer: SessionDescription, offered: Media
) -> Iterator[LineFinding]:
    n, ours, theirs = answer.line_of(media), _codecs(media), _codecs(offered)
    if theirs and not ours & theirs:
        words = f"No codec is in common: the offer has {', '.join(sorted(theirs))}."
        yield LineFinding("error", "no-common-codec", words, n, "RFC 3264 §6.1")
    given, asked = answer.sdp.direction_of(media), offer.direction_of(offered)
    if (given.sends and not asked.receives) or (given.receives and not asked.sends):
        words = f"{given.value} cannot answer {asked.value}."
        yield LineFinding(
            "error", "bad-direction", words, answer.line_of(media, given.value), "RFC 3264 §6.1"
        )
    if media.rtcp_mux and not offered.rtcp_mux:
        words = "rtcp-mux was not offered, so the offerer will not look for RTCP on the RTP port."
        yield LineFinding(
            "warning",
            "mux-not-offered",
            words,
            answer.line_of(media, "rtcp-mux"),
            "RFC 5761 §5.1.1",
        )


def _codecs(media: Media) -> set[str]:
    def name(format_: Format) -> str:
        known = f"{format_.name.upper()}/{format_.clock_rate}"
        return known if format_.name else str(format_.payload_type)

    return {name(f) for f in media.formats if f.name.lower() not in _NO_CODECS}


def _encryption(answer: Pasted, media: Media, offered: Media) -> Iterator[LineFinding]:
    if ("SAVP" in media.protocol.upper()) != ("SAVP" in offered.protocol.upper()):
        words = (
            f"The offer is {offered.protocol} and the answer {media.protocol}: only one encrypts."
        )
        yield LineFinding(
            "warning", "srtp-mismatch", words, answer.line_of(media), "RFC 4568 §5.1.2"
        )
    choices = [value.split()[:2] for value in offered.attributes("crypto")]
    for index, (n, value) in enumerate(answer.attributes(media, "crypto")):
        if index or value.split()[:2] not in choices:
            words = (
                "An answer has one a=crypto, with the tag and the suite of one that was offered."
            )
            yield LineFinding("error", "bad-crypto", words, n, "RFC 4568 §5.1.2")
    if (media.attribute("setup") or answer.sdp.attribute("setup")) == "actpass":
        words = "An answer must choose setup:active or setup:passive."
        yield LineFinding(
            "error", "bad-setup", words, answer.line_of(media, "setup"), "RFC 5763 §5"
        )


def _ice(
    answer: Pasted, media: Media, offer: SessionDescription, offered: Media
) -> Iterator[LineFinding]:
    n, ours, theirs = answer.line_of(media), answer.sdp.ice_of(media), offer.ice_of(offered)
    if bool(ours) != bool(theirs) and not media.ice_mismatch:
        words = f"Only the {'answer' if ours else 'offer'} has ICE, so it is not used."
        yield LineFinding("note", "ice-not-used", words, n, "RFC 5245 §5.1")
    if ours and theirs:
        known = "trickle" not in (*ours.options, *theirs.options)
        if known and (a := _transports(media)) and (b := _transports(offered)) and not a & b:
            words = f"No pair can be formed: the offer has only {', '.join(sorted(b))}."
            yield LineFinding("warning", "no-pairs", words, n, "RFC 5245 §5.7.1")


def _transports(media: Media) -> set[str]:
    """The transports and IP versions of a stream's candidates. A name may have either version."""
    return {
        f"{c.transport[:3].upper()} on IPv{version}"
        for c in media.candidates
        for version in ([family(c.address)] if parse_ip(c.address) else [4, 6])
    }
