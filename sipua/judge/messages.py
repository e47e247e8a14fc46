"""The facts that single SIP messages and descriptions give, whether live or captured."""

import re

from sdp import SessionDescription
from sipua.judge.facts import OfferedMedia
from sipua.sip.message import SipMessage

# An IMS phone sends an empty digest response before it has been challenged.
_DIGEST_RESPONSE = re.compile(r'(?i)\bresponse\s*=\s*"?\w')


def detail_of(message: SipMessage) -> str:
    """Its Warning and Reason fields."""
    return " ".join(message.get_all("warning") + message.get_all("reason"))


def has_credentials(request: SipMessage) -> bool:
    """Whether it answers a challenge."""
    values = request.get_all("authorization") + request.get_all("proxy-authorization")
    return any(map(_DIGEST_RESPONSE.search, values))


def offered_in(description: SessionDescription) -> OfferedMedia:
    """What a description with at least one stream asks for."""
    live = [media for media in description.media if media.port]
    main = min(description.media, key=lambda media: (not media.port, media.kind != "audio"))
    names = {f.name.upper() or str(f.payload_type) for f in main.formats}
    codecs = sorted(names - {"TELEPHONE-EVENT", "CN"})
    return OfferedMedia(main.protocol, codecs, bool(live), any(m.kind == "image" for m in live))
