"""What happened in a call or a registration, with no verdict. Times are seconds on one clock.

A `frame` is the number of the packet that shows a fact, or 0 if there is no capture.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ice.address import Address

CALLER, CALLEE = SIDES = "caller", "callee"
OTHER = {CALLER: CALLEE, CALLEE: CALLER}


class Promise(NamedTuple):
    """A time in which the SDP lets a side send audio. Unless `two_way`, it may be on hold."""

    start: float
    end: float
    two_way: bool = True


class Pause(NamedTuple):
    """A time in which no packet of a stream arrived.

    `missing` is how many sequence numbers were skipped. It is `stalled` if none was and the
    timestamps ran on, so that the audio came late. With neither, the sender chose to be silent.
    """

    start: float
    end: float
    missing: int = 0
    stalled: bool = False
    frame: int = 0


@dataclass(frozen=True, slots=True)
class HeardAudio:
    """One RTP stream on one path. `frame` is that of its last packet."""

    source: Address
    destination: Address
    first: float
    last: float
    packets: int
    lost: int = 0
    jitter_ms: float = 0.0
    pauses: Sequence[Pause] = ()
    ends_in_comfort_noise: bool = False
    frame: int = 0


@dataclass(frozen=True, slots=True)
class ReceiverReports:
    """What a side's RTCP says of the audio that it gets.

    The last `empty` reports, up to the time `last`, name no source. `loss` is the mean share lost.
    """

    count: int
    last: float
    empty: int = 0
    loss: float = 0.0
    frame: int = 0


@dataclass(frozen=True, slots=True)
class Bounces:
    """The ICMP errors that came back for packets to one address.

    `occasions` counts only those that came half a second or more apart.
    """

    destination: Address
    reason: str
    count: int
    occasions: int
    first: float
    last: float
    frame: int = 0


@dataclass(frozen=True, slots=True)
class DtlsProgress:
    """How far a DTLS handshake got, and which sides sent any of it."""

    started: float
    senders: frozenset[str]
    finished: bool
    alerted: bool = False
    frame: int = 0


@dataclass(frozen=True, slots=True)
class SideFacts:
    """What one side was to send, what it sent, and what came of that.

    `address` is where its SDP asks for audio, unless it uses ICE.
    """

    promises: Sequence[Promise] = ()
    audio: Sequence[HeardAudio] = ()
    reports: ReceiverReports | None = None
    bounces: Sequence[Bounces] = ()
    address: Address | None = None


@dataclass(frozen=True, slots=True)
class FinalReply:
    """A final response. `detail` has its Warning and Reason headers."""

    time: float
    status: int
    phrase: str
    source: Address
    detail: str = ""
    after_credentials: bool = False
    frame: int = 0


@dataclass(frozen=True, slots=True)
class OfferedMedia:
    """What an offer asked for. It is not `enabled` if every stream has port 0."""

    protocol: str
    codecs: Sequence[str]
    enabled: bool = True
    fax: bool = False


@dataclass(frozen=True, slots=True)
class SentRequest:
    """A re-INVITE, an UPDATE or a REGISTER, which was sent `sent` times, and its outcome."""

    side: str
    method: str
    time: float
    destination: Address
    sent: int = 1
    reply: FinalReply | None = None
    offer: OfferedMedia | None = None
    frame: int = 0


@dataclass(frozen=True, slots=True)
class Goodbye:
    """The BYE that ended a call. `detail` has its Reason header."""

    side: str
    time: float
    detail: str = ""
    frame: int = 0


@dataclass(frozen=True, slots=True)
class CallFacts:
    """All that is known of a call, from `start` until `end`, which is now if it has not ended.

    `agreed` has the times at which an offer was answered. `refusal` is the response that ended an
    unanswered call, and it is `settled` once the caller has had the time to try again. Without
    `signalled`, no SIP was seen, and the promises are guesses. The times may be wrong by
    `resolution` seconds, as those of a log are.
    """

    start: float
    end: float
    sides: Mapping[str, SideFacts] = field(
        default_factory=lambda: dict.fromkeys(SIDES, SideFacts())
    )
    answered: float | None = None
    agreed: Sequence[float] = ()
    offer: OfferedMedia | None = None
    refusal: FinalReply | None = None
    settled: bool = True
    later_offers: Sequence[SentRequest] = ()
    goodbye: Goodbye | None = None
    dtls: DtlsProgress | None = None
    uses_ice: bool = False
    signalled: bool = True
    resolution: float = 0.0


def see(frame: int) -> str:
    """A sentence that points to a frame, to be put after a finding's last one."""
    return f" See frame {frame}." if frame else ""
