"""Session descriptions (RFC 4566) with their ICE attributes (RFC 8839)."""

from sdp.attributes import Direction, RemoteCandidate
from sdp.description import Media, Origin, SessionDescription
from sdp.formats import Format
from sdp.lines import Line, SdpError
from sdp.parser import parse, parse_fragment

__all__ = [
    "Direction",
    "Format",
    "Line",
    "Media",
    "Origin",
    "RemoteCandidate",
    "SdpError",
    "SessionDescription",
    "parse",
    "parse_fragment",
]
