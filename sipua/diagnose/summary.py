"""What an SDP asks for, in words. Passwords and keys are left out."""

from dataclasses import dataclass

from ice.address import format_address
from sdp import Media, SessionDescription


@dataclass(frozen=True, slots=True)
class StreamSummary:
    kind: str
    protocol: str
    destination: str | None
    direction: str
    formats: list[str]
    encryption: str | None
    rtcp_mux: bool
    ice: str | None
    candidates: list[str]
    selected: list[str]

    def in_words(self) -> list[str]:
        if self.direction == "declined":
            return [f"{self.kind}: declined"]
        keys = f"encrypted by {self.encryption}" if self.encryption else "not encrypted"
        lines = [
            f"{self.kind} to {self.destination or 'nowhere'}, {self.direction}, {keys}",
            f"  formats: {', '.join(self.formats)}",
            f"  ICE: {self.ice or 'none'}; RTCP: {'muxed' if self.rtcp_mux else 'its own port'}",
            *(f"    {candidate}" for candidate in self.candidates),
        ]
        if self.selected:
            lines.append(f"  a final offer, which names the peer's {', '.join(self.selected)}")
        return lines


def summarise(description: SessionDescription, media: Media) -> StreamSummary:
    ice, destination = description.ice_of(media), description.destination_of(media)
    dtls = media.attribute("fingerprint") or description.attribute("fingerprint")
    names = [f"{f.name}/{f.clock_rate}" if f.name else str(f.payload_type) for f in media.formats]
    return StreamSummary(
        media.kind,
        media.protocol,
        format_address(destination) if destination else None,
        description.direction_of(media).value if media.port else "declined",
        names or media.format_tokens,
        "DTLS" if dtls else "SDES" if media.attribute("crypto") else None,
        media.rtcp_mux,
        ("lite" if ice.lite else "full") if ice else None,
        [f"component {c.component}: {c.label}" for c in media.candidates],
        [format_address((c.address, c.port)) for c in media.remote_candidates],
    )
