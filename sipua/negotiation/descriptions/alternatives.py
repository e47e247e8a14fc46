"""Tells audio lines that are alternatives for one stream from lines that are separate streams.

SDP has no common way to say "either of these". A phone that would like encryption, but does not
insist on it, offers its audio twice: as `RTP/AVP` and as `RTP/SAVP`, often on one port.
"""

from collections.abc import Collection

from ice.address import is_unspecified
from sipua.negotiation.streams.media_stream import MediaStream, Reading


def without_alternatives(
    readings: dict[MediaStream, Reading], known_lines: int
) -> Collection[MediaStream]:
    """Choose the streams to accept among an offer's acceptable lines, best first.

    `known_lines` is the number of `m=` lines that the call had before this offer.
    """
    if len(readings) < 2:
        return readings

    def merit(stream: MediaStream) -> tuple[bool, ...]:
        method, secure_profile = _protection(readings[stream])
        return bool(method), stream.agreement is not None, method == "dtls", secure_profile

    best, *others = sorted(readings, key=merit, reverse=True)  # Equals keep the offer's order.
    chosen = [best]
    for stream in others:
        reading = readings[stream]
        if readings[best].terms.method and not reading.terms.method:
            continue  # Nothing is sent in the clear when it could be encrypted.
        added_to_call = best.agreement is not None and stream.index >= known_lines
        separate = added_to_call or _protection(reading) == _protection(readings[best])
        own_port = not any(_share_a_port(reading, readings[other]) for other in chosen)
        if stream.agreement or (separate and own_port):
            chosen.append(stream)
    return chosen


def _protection(reading: Reading) -> tuple[str, bool]:
    return reading.terms.method, "SAVP" in reading.media.protocol.upper()


def _share_a_port(one: Reading, other: Reading) -> bool:
    """With ICE or on hold, the address in the SDP may be a placeholder that all streams share."""
    destination = one.transport.destinations[1]
    placeholder = one.transport.ice is not None or is_unspecified(destination[0])
    return not placeholder and destination == other.transport.destinations[1]
