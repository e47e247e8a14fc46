"""The events of an agent and its calls. Their names and fields are those of `--json`."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol

__all__ = [
    "Answered",
    "CandidateInfo",
    "Diversion",
    "Dtmf",
    "EarlyMedia",
    "Ended",
    "Error",
    "Event",
    "Finding",
    "Held",
    "IceDialect",
    "IceFailed",
    "IceMismatch",
    "IceRestarted",
    "IceSelected",
    "Incoming",
    "Message",
    "Ready",
    "Registered",
    "Resumed",
    "Ringing",
    "Stats",
    "Transferred",
    "UserRegistered",
    "Voicemail",
]

Severity = Literal["error", "warning", "note"]

_NESTED = frozenset({"local", "remote", "stats", "findings", "diversions"})


@dataclass(frozen=True, kw_only=True)
class Event:
    """`time` is in Unix seconds. `call` is the call's id, where the event is about one."""

    event: ClassVar[str]
    time: float
    call: str | None = None

    def to_dict(self) -> dict[str, Any]:
        fields = {"event": self.event, **_plain(self)}
        if self.call is None:
            del fields["call"]
        return fields


def _plain(record: object) -> dict[str, Any]:
    """Like `dataclasses.asdict`, which costs as much as parsing an INVITE."""
    fields = dict(vars(record))
    for name in _NESTED.intersection(fields):
        inner = fields[name]
        fields[name] = tuple(map(_plain, inner)) if isinstance(inner, tuple) else _plain(inner)
    return fields


class Emit(Protocol):
    def __call__(self, kind: type[Event], /, **fields: Any) -> None: ...


@dataclass(frozen=True)
class CandidateInfo:
    type: str
    address: str
    port: int
    transport: str


@dataclass(frozen=True)
class Diversion:
    """A party that has forwarded an incoming call.

    `reason` is a word such as `unconditional`, `user-busy` or `no-answer`. `private` is true if
    the party has asked not to be shown to the person who is called.
    """

    uri: str
    reason: str
    private: bool


@dataclass(frozen=True)
class Finding:
    """An error harms the call, a warning may, and a note only informs."""

    severity: Severity
    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Of the call's main audio stream. None stands for what is not known."""

    codec: str | None = None
    encryption: str | None = None
    packets_sent: int = 0
    packets_relayed: int = 0
    packets_received: int = 0
    packets_lost: int = 0
    packets_late: int = 0
    packets_rejected: int = 0
    jitter_ms: float = 0.0
    buffer_ms: float = 0.0
    round_trip_ms: float | None = None
    mos: float | None = None
    peer_packets_lost: int | None = None
    peer_jitter_ms: float | None = None
    peer_mos: float | None = None


@dataclass(frozen=True, kw_only=True)
class Ready(Event):
    event = "ready"
    listen: str


@dataclass(frozen=True, kw_only=True)
class Registered(Event):
    event = "registered"
    account: str
    expires: int
    identities: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class UserRegistered(Event):
    """`expires` is 0 when the user's last device has gone."""

    event = "user.registered"
    user: str
    expires: int


@dataclass(frozen=True, kw_only=True)
class Incoming(Event):
    event = "incoming"
    caller: str
    callee: str
    diversions: tuple[Diversion, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Ringing(Event):
    event = "ringing"


@dataclass(frozen=True, kw_only=True)
class EarlyMedia(Event):
    event = "early_media"
    codec: str


@dataclass(frozen=True, kw_only=True)
class Answered(Event):
    event = "answered"
    codec: str | None


@dataclass(frozen=True, kw_only=True)
class Held(Event):
    event = "held"
    by: str


@dataclass(frozen=True, kw_only=True)
class Resumed(Event):
    event = "resumed"
    by: str


@dataclass(frozen=True, kw_only=True)
class Transferred(Event):
    event = "transferred"
    peer: str


@dataclass(frozen=True, kw_only=True)
class IceSelected(Event):
    event = "ice.selected"
    stream: int
    component: int
    role: str
    local: CandidateInfo
    remote: CandidateInfo


@dataclass(frozen=True, kw_only=True)
class IceRestarted(Event):
    event = "ice.restarted"
    reason: str


@dataclass(frozen=True, kw_only=True)
class IceFailed(Event):
    event = "ice.failed"
    stream: int
    cause: str
    explanation: str


@dataclass(frozen=True, kw_only=True)
class IceMismatch(Event):
    event = "ice.mismatch"
    stream: int
    explanation: str


@dataclass(frozen=True, kw_only=True)
class IceDialect(Event):
    event = "ice.dialect"
    dialect: str
    explanation: str


@dataclass(frozen=True, kw_only=True)
class Dtmf(Event):
    event = "dtmf"
    digit: str


@dataclass(frozen=True, kw_only=True)
class Message(Event):
    event = "message"
    sender: str
    content_type: str
    text: str


@dataclass(frozen=True, kw_only=True)
class Voicemail(Event):
    event = "voicemail"
    account: str
    waiting: bool
    new: int
    old: int


@dataclass(frozen=True, kw_only=True)
class Ended(Event):
    """`status` is that of the INVITE's final response. `q850` is from the peer's Reason field."""

    event = "ended"
    reason: str
    status: int | None
    explanation: str
    failed: bool
    q850: int | None = None
    stats: Stats = field(default_factory=Stats)
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Error(Event):
    """Trouble that ends no call of ours, such as a failed registration or a request we refused.

    For a refused request, `source` is the `IP:PORT` that it came from, `sender` the URI in its
    From, `status` our response, and `key` the setting that would admit it, if there is one.
    `left_out` counts the refusals that got no event of their own.
    """

    event = "error"
    cause: str
    message: str
    source: str | None = None
    sender: str | None = None
    method: str | None = None
    status: int | None = None
    key: str | None = None
    left_out: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints, without the fields that are None."""
        return {name: value for name, value in super().to_dict().items() if value is not None}


EVENTS = {kind.event: kind for kind in Event.__subclasses__()}
