"""What happened in a call or a registration, with no verdict. Times are seconds on one clock.

A `frame` is the number of the packet that shows a fact, or 0 if there is no capture.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ice.address import Address
from rtp.tally import ReportTally

CALLER, CALLEE = SIDES = "caller", "callee"
OTHER = {CALLER: CALLEE, CALLEE: CALLER}
PAUSE = 0.5  # seconds without a packet
MAX_PAUSES = 64


class Promise(NamedTuple):
    """A time in which the SDP lets a side send audio. Unless `two_way`, it may be on hold."""

    start: float
    end: float
    two_way: bool = True


class Pause(NamedTuple):
    """A time in which no packet of a stream arrived.

    `missing` is how many sequence numbers were skipped. It is `stalled` if the timestamps
    advanced far less than the clock, so that the audio came late. With neither, the sender chose
    to be silent.
    """

    start: float
    end: float
    missing: int = 0
    stalled: bool = False
    frame: int = 0


def add_pause(pauses: list[Pause], pause: Pause) -> None:
    """Add it to a stream's pauses. If those are too many, the least telling one goes."""
    pauses.append(pause)
    if len(pauses) > MAX_PAUSES:
        pauses.remove(min(pauses, key=lambda p: (p.missing, p.stalled, p.start)))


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

    The last `empty` reports, up to the time `last`, name no source or no new packet. `loss` is the
    mean share lost. The side says that it has sent `packets`, and some after the time `sent_after`.
    """

    count: int
    last: float
    empty: int = 0
    loss: float = 0.0
    frame: int = 0
    packets: int = 0
    sent_after: float = float("-inf")

    @classmethod
    def of(cls, tally: ReportTally, frame: int = 0) -> "ReceiverReports | None":
        if not tally.count:
            return None
        loss = tally.loss / max(1, tally.count - 1)
        return cls(
            tally.count, tally.last, tally.empty, loss, frame, tally.packets, tally.sent_after
        )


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


class UnannouncedPair(NamedTuple):
    """A pair that `side` has nominated and no offer names. RFC 8445 makes that offer `optional`."""

    side: str
    source: Address
    destination: Address
    optional: bool = False


@dataclass(frozen=True, slots=True)
class IceOutcome:
    """What came of ICE checks that had `worked` by that time."""

    worked: float
    nominated: bool = True
    both_controlled: bool = False
    unannounced: UnannouncedPair | None = None


@dataclass(frozen=True, slots=True)
class SideFacts:
    """What one side was to send, what it sent, and what came of that.

    `address` is where its SDP asks for audio, unless it uses ICE. Only a live call can count the
    packets from it that were `undecrypted`, or `in_other_formats` than those agreed.
    """

    promises: Sequence[Promise] = ()
    audio: Sequence[HeardAudio] = ()
    reports: ReceiverReports | None = None
    bounces: Sequence[Bounces] = ()
    address: Address | None = None
    undecrypted: int = 0
    in_other_formats: int = 0


@dataclass(frozen=True, slots=True)
class FinalReply:
    """A final response. `detail` has its Warning and Reason headers.

    If it `secures` what follows with IPsec or TLS (RFC 3329), a capture may not show the next try.
    """

    time: float
    status: int
    phrase: str
    source: Address
    detail: str = ""
    after_credentials: bool = False
    frame: int = 0
    secures: bool = False


@dataclass(frozen=True, slots=True)
class OfferedMedia:
    """What an offer asked for. It is not `enabled` if every stream has port 0."""

    protocol: str
    codecs: Sequence[str]
    enabled: bool = True
    fax: bool = False


@dataclass(frozen=True, slots=True)
class SentRequest:
    """A request other than a call's first INVITE, which was sent `sent` times, and its outcome.

    `bounced` is the reason of an ICMP error that came back for it.
    It is `dispensable` if its sender lets the call go on without it.
    """

    side: str
    method: str
    time: float
    destination: Address
    sent: int = 1
    reply: FinalReply | None = None
    offer: OfferedMedia | None = None
    frame: int = 0
    dispensable: bool = False
    bounced: str = ""
    over_udp: bool = False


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
    `resolution` seconds, as those of a log are. A capture is `one_sided` if it is known to lack a
    direction.

    In a live call, `observer` is the side that we are, so no packet can have gone unseen. While it
    is `ongoing`, the rules wait longer, as more may yet come.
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
    ice: IceOutcome | None = None
    uses_ice: bool = False
    signalled: bool = True
    resolution: float = 0.0
    observer: str | None = None
    ongoing: bool = False
    one_sided: bool = False
    other_requests: Sequence[SentRequest] = ()  # each BYE and REFER


def see(frame: int) -> str:
    """A sentence that points to a frame, to be put after a finding's last one."""
    return f" See frame {frame}." if frame else ""
