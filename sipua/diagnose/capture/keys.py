"""The keys that each side of a captured call pressed."""

from collections import defaultdict

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.facts import requests_in
from sipua.sip.body import parts_of
from sipua.sip.key_text import KEY_TEXT_TYPES, key_in


def keys_of(call: CapturedCall, side: str) -> str:
    """The keys in telephone events, unless SRTP hides them, or in INFO. Tones are not heard."""
    by_path: dict[object, str] = defaultdict(str)
    for flow in () if call.encryption else call.flows[side]:
        by_path[flow.source, flow.destination] += flow.keys
    infos = (m for m in call.messages if m.method == "INFO" and call.sender_of(m) == side)
    by_path["INFO"] = "".join(
        key_in(part.data) or ""
        for request, _ in requests_in(infos)
        for part in parts_of(request.message)
        if part.media_type in KEY_TEXT_TYPES
    )
    # A relay repeats the keys on another path, and some phones send them in both forms.
    return max(by_path.values(), key=len)
