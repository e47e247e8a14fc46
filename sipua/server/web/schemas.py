"""The bodies of requests and responses. They check input, and are the OpenAPI schemas too."""

from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from sipua import events
from sipua.server.calls import Entry
from sipua.server.joins import Room
from sipua.text import harmless

Text = Annotated[str, Meta(max_length=1024)]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Target = Annotated[Name, Meta(description="A SIP URI, or a name or number at the account's domain")]
File = Annotated[Name, Meta(description="A name within the folder `http.files`")]
Fields = Annotated[dict[Name, Text], Meta(max_length=32)]
# Only the usual rates: the resampling filter for an odd one takes long to compute, and would hold
# up every call.
Rate = Literal[8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 96000]
Cause = Annotated[int, Meta(ge=1, le=127, description="A Q.850 cause")]
StreamNumber = Annotated[int, Meta(ge=0, le=255, description="An audio stream: 0 is the main one")]


class Input(Struct, forbid_unknown_fields=True):
    pass


class NewAccount(Input):
    uri: Name
    password: Text = ""
    auth_user: Text = ""
    name: Text = ""
    proxy: Name | None = None
    register: bool = True
    expires: Annotated[int, Meta(ge=1, lt=2**32)] = 600
    voicemail: bool = False


class BodyPart(Input):
    """A body of a SIP message other than its SDP. `data` is in base64."""

    content_type: Name
    data: bytes
    optional: bool = True


class NewCall(Input):
    target: Target
    account: Name | None = None
    caller: Name | None = None
    caller_name: Text = ""
    codec: Name | None = None
    anonymous: bool = False
    direct: bool = False
    headers: Fields = {}
    parts: Annotated[list[BodyPart], Meta(max_length=16)] = []
    late_offer: bool = False
    timeout: Annotated[float, Meta(gt=0, le=86400, description="Seconds to ring for")] | None = None


class Answer(Input):
    headers: Fields = {}


class Rejection(Input):
    status: Annotated[int, Meta(ge=400, le=699)] = 486
    q850: Cause | None = None
    headers: Fields = {}


class Redirection(Input):
    target: Target


class OtherCall(Input):
    call: Annotated[Name, Meta(description="The id of a call")]


class NewConference(Input):
    calls: Annotated[list[Name], Meta(max_length=16, description="The ids of calls")] = []


class CodecChoice(Input):
    codec: Name


class Restart(Input):
    stream: StreamNumber | None = None
    by_peer: Annotated[bool, Meta(description="Oblige the peer to restart")] = False


class InCallMessage(Input):
    text: Annotated[str, Meta(max_length=8192)]


class NewMessage(InCallMessage):
    target: Target
    account: Name | None = None
    headers: Fields = {}


class Ping(Input):
    target: Target
    account: Name | None = None


class ReferralReport(Input):
    status: Annotated[int, Meta(ge=100, le=699, description="That of the call to the target")]


class Transfer(Input):
    """Either a target for a blind transfer, or the id of another call for an attended one."""

    target: Target | None = None
    call: Name | None = None


class Keys(Input):
    digits: Annotated[str, Meta(min_length=1, max_length=128, description="Of 0-9 * # A-D and ,")]


class Play(Input):
    file: File
    loop: Annotated[bool, Meta(description="Repeat it until it is stopped")] = False
    stream: StreamNumber = 0


class Record(Input):
    file: File
    rate: Rate | None = None
    both: Annotated[bool, Meta(description="In stereo: the peer left, and we right")] = False
    stream: StreamNumber = 0


class VoiceAgent(Input):
    """Where a call is handed to. Without a URL, that is `media_streams.url`."""

    url: Name | None = None
    parameters: Annotated[Fields, Meta(description="For customParameters in `start`")] = {}
    hang_up: Annotated[bool, Meta(description="End the call when the WebSocket ends")] = True


class Listing(Input):
    ended: Annotated[bool, Meta(description="Add the calls that ended lately")] = False


class Hangup(Input):
    q850: Cause | None = None


class Pcm(Input):
    rate: Rate = 8000
    live: Annotated[
        bool, Meta(description="Drop audio that is early or late, as for a microphone")
    ] = False


class StreamPcm(Pcm):
    stream: StreamNumber = 0


class StreamChoice(Input):
    stream: StreamNumber = 0


class Replay(Input):
    since: Annotated[int, Meta(ge=0, description="The last seq that you have had")] | None = None


class Failure(Struct):
    """An error. `cause` is a stable word for programs, and `status` the SIP status, if any."""

    cause: str
    message: str
    status: int | None


class Health(Struct):
    state: str


class AccountState(Struct):
    uri: str
    usable: bool


class Played(Struct):
    complete: bool


class AddedStream(Struct):
    stream: int


class Pinged(Struct):
    status: int


class ConferenceState(Struct):
    """A conference, with the ids of its calls in the order in which they joined."""

    id: str
    calls: list[str]

    @classmethod
    def of(cls, room: Room) -> Self:
        return cls(room.id, [entry.call.id for entry in room.members])


class TraceLine(Struct):
    time: float
    layer: str
    text: str
    detail: str


class Path(Struct):
    local: events.CandidateInfo
    remote: events.CandidateInfo


class CallState(Struct):
    """A call. Times are Unix seconds, and `duration` is the seconds since the answer."""

    id: str
    state: str
    direction: Literal["incoming", "outgoing"]
    peer: str
    peer_name: str
    caller: str | None
    callee: str | None
    account: str | None
    user: str | None
    codec: str | None
    on_hold: bool
    held_by_peer: bool
    started: float
    answered: float | None
    duration: float
    path: Path | None
    ended: events.Ended | None
    muted: bool
    conference: Annotated[str | None, Meta(description="The id of the conference that it is in")]
    bridge: Annotated[str | None, Meta(description="The id of the call that it is bridged with")]
    streams: list[int]
    identity: Annotated[str | None, Meta(description="From the peer's P-Asserted-Identity")]
    diversions: tuple[events.Diversion, ...]
    headers: Annotated[
        dict[str, str], Meta(description="Of the peer's INVITE, or its latest response to ours")
    ]
    parts: list[BodyPart]

    @classmethod
    def of(cls, entry: Entry) -> Self:
        call = entry.call
        return cls(
            id=call.id,
            state=call.state,
            direction=call.direction,
            peer=call.peer,
            peer_name=call.peer_name,
            caller=entry.caller,
            callee=entry.callee,
            account=call.account,
            user=call.user,
            codec=call.ended.stats.codec if call.ended else call.codec,
            on_hold=call.on_hold,
            held_by_peer=call.held_by_peer,
            started=entry.started,
            answered=entry.answered,
            duration=entry.duration,
            path=Path(entry.path.local, entry.path.remote) if entry.path else None,
            ended=call.ended,
            muted=call.muted,
            conference=entry.conference,
            bridge=entry.bridge.call.id if entry.bridge else None,
            streams=call.streams,
            identity=call.identity,
            diversions=call.diversions,
            headers=_by_name(call.headers),
            parts=[BodyPart(p.content_type, p.data, p.optional) for p in call.parts],
        )


def _by_name(headers: list[tuple[str, str]]) -> dict[str, str]:
    """Join the values of a repeated field with commas (RFC 3261 §7.3.1), under its first name."""
    names: dict[str, str] = {}
    values: dict[str, list[str]] = {}
    for name, value in headers:
        values.setdefault(names.setdefault(name.lower(), name), []).append(value)
    return {name: harmless(", ".join(each)) for name, each in values.items()}
