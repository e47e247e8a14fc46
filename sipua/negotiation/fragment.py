"""SDP fragments, which carry trickled candidates (RFC 8840 §9), and the `trickle` ICE option."""

from collections.abc import Mapping

from ice.description import Description
from sdp import Line, Media, Origin, SessionDescription
from sdp.lines import Section

CONTENT_TYPE = "application/trickle-ice-sdpfrag"
OPTION = "trickle"


def announced_in(sdp: SessionDescription) -> bool:
    """Whether every stream that uses ICE has the `trickle` option (RFC 8838 §3)."""
    streams = [ice for media in sdp.media if media.port and (ice := sdp.ice_of(media))]
    return bool(streams) and all(OPTION in ice.options for ice in streams)


def write(by_mid: Mapping[str, Description], *, whole: bool = False) -> SessionDescription:
    """Write a fragment with the credentials and candidates of each stream.

    `whole` adds the session lines of a full SDP, which the grammar of a fragment does not have.
    """
    fragment = SessionDescription()
    if whole:
        fragment = SessionDescription.create(Origin("-", "0", 0, "0.0.0.0"))
        fragment.connection = "0.0.0.0"
    for mid, ice in by_mid.items():
        media = Media.create("audio", 9, "RTP/AVP", ["0"])
        # §4.4 wants the credentials at the level of our SDP, and the mid next to the candidates.
        media.ice_ufrag, media.ice_pwd = ice.credentials.ufrag, ice.credentials.password
        media.mid = mid
        media.candidates = ice.candidates
        media.end_of_candidates = ice.complete
        fragment.media.append(media)
    return fragment


def in_lower_case(fragment: SessionDescription) -> SessionDescription:
    """Return a copy with attribute names in lower case, as they may come in any case (§9.2)."""

    def lines(section: Section) -> list[Line]:
        parts = [line.value.partition(":") for line in section.lines if line.kind == "a"]
        others = [line for line in section.lines if line.kind != "a"]
        return others + [Line("a", name.lower() + colon + value) for name, colon, value in parts]

    return SessionDescription(lines(fragment), [Media(lines(media)) for media in fragment.media])


def differ_only_in_candidates(one: SessionDescription, other: SessionDescription) -> bool:
    """Whether two descriptions are equal but for their candidates, and so their `o=` version."""

    def rest(sdp: SessionDescription) -> list[Line]:
        lines = [line for section in (sdp, *sdp.media) for line in section.lines]
        names = ("candidate:", "end-of-candidates")
        return [line for line in lines if line.kind != "o" and not line.value.startswith(names)]

    return rest(one) == rest(other)
