"""The bodies of requests and responses. They check input, and are the OpenAPI schemas too."""

from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from sipua import events
from sipua.server.calls import Entry

Text = Annotated[str, Meta(max_length=1024)]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Fields = Annotated[dict[Name, Text], Meta(max_length=32)]
# Only the usual rates: the resampling filter for an odd one takes long to compute, and would hold
# up every call.
Rate = Literal[8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 96000]
Cause = Annotated[int, Meta(ge=1, le=127, description="A Q.850 cause")]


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


class NewCall(Input):
    target: Name
    account: Name | None = None
    caller: Name | None = None
    caller_name: Text = ""
    codec: Name | None = None
    anonymous: bool = False
    direct: bool = False
    headers: Fields = {}


class Answer(Input):
    headers: Fields = {}


class Rejection(Input):
    status: Annotated[int, Meta(ge=400, le=699)] = 486
    q850: Cause | None = None
    headers: Fields = {}


class Transfer(Input):
    """Either a target for a blind transfer, or the id of another call for an attended one."""

    target: Name | None = None
    call: Name | None = None


class Keys(Input):
    digits: Annotated[str, Meta(min_length=1, max_length=128)]


class Play(Input):
    file: Name
    loop: Annotated[bool, Meta(description="Repeat it until it is stopped")] = False


class Record(Input):
    file: Name
    rate: Rate | None = None
    both: Annotated[bool, Meta(description="In stereo: the peer left, and we right")] = False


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
            held_by_peer=entry.held_by_peer,
            started=entry.started,
            answered=entry.answered,
            duration=entry.duration,
            path=Path(entry.path.local, entry.path.remote) if entry.path else None,
            ended=call.ended,
        )
