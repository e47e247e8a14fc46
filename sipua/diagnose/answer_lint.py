"""The rules that an answer can break against its offer. Line numbers are the answer's."""

from collections.abc import Iterator

from ice.address import family, parse_ip
from sdp import Format, Media, SessionDescription
from sipua.diagnose.finding import Finding
from sipua.diagnose.pasted import Pasted

_NO_CODECS = ("telephone-event", "cn")


def lint_answer(answer: Pasted, offer: SessionDescription) -> Iterator[Finding]:
    if len(answer.sdp.media) != len(offer.media):
        words = f"The offer has {len(offer.media)} m= line(s), the answer {len(answer.sdp.media)}."
        yield Finding("error", "stream-count", answer.line_of(answer.sdp), words, "RFC 3264 §6")
    for media, offered in zip(answer.sdp.media, offer.media, strict=False):
        n = answer.line_of(media)
        if media.kind != offered.kind:
            words = f"This answers {offered.kind} with {media.kind}."
            yield Finding("error", "stream-kind", n, words, "RFC 3264 §6.1")
        elif media.port and not offered.port:
            words = "The offer's port is 0, so the answer's must be."
            yield Finding("error", "stream-revived", n, words, "RFC 3264 §8.2")
        elif media.port:
            yield from _media(answer, media, offer, offered)
            yield from _encryption(answer, media, offered)
            yield from _ice(answer, media, offer, offered)


def _media(
    answer: Pasted, media: Media, offer: SessionDescription, offered: Media
) -> Iterator[Finding]:
    n, ours, theirs = answer.line_of(media), _codecs(media), _codecs(offered)
    if theirs and not ours & theirs:
        words = f"No codec is in common: the offer has {', '.join(sorted(theirs))}."
        yield Finding("error", "no-common-codec", n, words, "RFC 3264 §6.1")
    given, asked = answer.sdp.direction_of(media), offer.direction_of(offered)
    if (given.sends and not asked.receives) or (given.receives and not asked.sends):
        words = f"{given.value} cannot answer {asked.value}."
        yield Finding(
            "error", "bad-direction", answer.line_of(media, given.value), words, "RFC 3264 §6.1"
        )
    if media.rtcp_mux and not offered.rtcp_mux:
        words = "rtcp-mux was not offered, so the offerer will not look for RTCP on the RTP port."
        yield Finding(
            "warning",
            "mux-not-offered",
            answer.line_of(media, "rtcp-mux"),
            words,
            "RFC 5761 §5.1.1",
        )


def _codecs(media: Media) -> set[str]:
    def name(format_: Format) -> str:
        known = f"{format_.name.upper()}/{format_.clock_rate}"
        return known if format_.name else str(format_.payload_type)

    return {name(f) for f in media.formats if f.name.lower() not in _NO_CODECS}


def _encryption(answer: Pasted, media: Media, offered: Media) -> Iterator[Finding]:
    if ("SAVP" in media.protocol.upper()) != ("SAVP" in offered.protocol.upper()):
        words = (
            f"The offer is {offered.protocol} and the answer {media.protocol}: only one encrypts."
        )
        yield Finding("warning", "srtp-mismatch", answer.line_of(media), words, "RFC 4568 §5.1.2")
    choices = [value.split()[:2] for value in offered.attributes("crypto")]
    for index, (n, value) in enumerate(answer.attributes(media, "crypto")):
        if index or value.split()[:2] not in choices:
            words = (
                "An answer has one a=crypto, with the tag and the suite of one that was offered."
            )
            yield Finding("error", "bad-crypto", n, words, "RFC 4568 §5.1.2")
    if (media.attribute("setup") or answer.sdp.attribute("setup")) == "actpass":
        words = "An answer must choose setup:active or setup:passive."
        yield Finding("error", "bad-setup", answer.line_of(media, "setup"), words, "RFC 5763 §5")


def _ice(
    answer: Pasted, media: Media, offer: SessionDescription, offered: Media
) -> Iterator[Finding]:
    n, ours, theirs = answer.line_of(media), answer.sdp.ice_of(media), offer.ice_of(offered)
    if bool(ours) != bool(theirs) and not media.ice_mismatch:
        words = f"Only the {'answer' if ours else 'offer'} has ICE, so it is not used."
        yield Finding("note", "ice-not-used", n, words, "RFC 5245 §5.1")
    if ours and theirs:
        known = "trickle" not in (*ours.options, *theirs.options)
        if known and (a := _ways(media)) and (b := _ways(offered)) and not a & b:
            words = f"No pair can be formed: the offer has only {', '.join(sorted(b))}."
            yield Finding("warning", "no-pairs", n, words, "RFC 5245 §5.7.1")


def _ways(media: Media) -> set[str]:
    return {
        f"{c.transport[:3].upper()} on IPv{version}"
        for c in media.candidates
        for version in ([family(c.address)] if parse_ip(c.address) else [4, 6])
    }
