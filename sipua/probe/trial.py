"""One call to the target, and the steps that scenarios are made of."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any

import numpy as np

import sdp
from ice.address import Address, format_address
from ice.description import Description
from ice.environment import ignore
from sipua.call import Call
from sipua.diagnose.finding import LineFinding
from sipua.diagnose.pasted import Pasted
from sipua.errors import CallError
from sipua.events import IceFailed, IceSelected
from sipua.probe.bench import Bench, happens, messages
from sipua.probe.result import FailedError, SkippedError
from sipua.sip.message import Response

Hook = Callable[[str], str | None]
Scenario = Callable[["Trial"], Awaitable[str]]

ENOUGH_PACKETS = 10
_TONE = (2000 * np.sin(2 * np.pi * 440 * np.arange(800) / 8000)).astype("<i2").tobytes()


class Trial:
    """The call that one scenario makes, with steps that raise `FailedError` if they go wrong.

    A scenario changes `config` if it needs to, and then calls `dial` or `connect`. Leaving
    `cleanup` hangs up, and closes what was opened.
    """

    call: Call

    def __init__(self, bench: Bench, target: str, cleanup: AsyncExitStack) -> None:
        self.config = bench.config
        self.patience = bench.patience
        self.selections: list[IceSelected] = []
        self.unanswered = False
        self._failures: list[IceFailed] = []
        self._bench = bench
        self._target = target
        self._cleanup = cleanup

    def set_ice(self, **settings: Any) -> None:
        ice = replace(self.config.ice, shared_port=None, **settings)  # Some settings rule it out.
        self.config = replace(self.config, ice=ice)

    def set_media(self, **settings: Any) -> None:
        self.config = replace(self.config, media=replace(self.config.media, **settings))

    def spare_port(self, ip: str) -> Address:
        """Open a port that answers nothing, so that a false address in our SDP harms nobody."""
        socket = self._bench.env.network.bind((ip, 0), ignore)
        self._cleanup.callback(socket.close)
        return socket.address

    async def dial(self, hook: Hook | None = None, **options: Any) -> None:
        self.unanswered = True
        agent = await self._cleanup.enter_async_context(self._bench.agent(self.config))
        if hook:
            agent.intercept(hook)
        self.call = agent.dial(self._target, **options)
        self.call.on("ice.selected", self.selections.append)
        self.call.on("ice.failed", self._failures.append)

    async def connect(self, hook: Hook | None = None, **options: Any) -> None:
        await self.dial(hook, **options)
        await self.step(self.call.wait_answered(), "the INVITE got no final answer")
        self.unanswered = False

    async def connect_or_skip(self, offered: str) -> None:
        """Connect, or skip the scenario if the peer declines something optional that we offered."""
        try:
            await self.connect()
        except CallError as error:
            if error.cause != "incompatible":
                raise
            raise SkippedError(f"the peer does not take {offered}: {error}") from None

    async def refusal(self, hook: Hook | None = None, **options: Any) -> int | None:
        """The status with which the call is refused, or None if it is accepted."""
        await self.dial(hook, **options)
        await self.expect(lambda: self.call.state in ("answered", "ended"), "no final answer came")
        if any(response.is_success for response in self.responses("INVITE")):
            return None
        ended = await self.call.wait_ended()
        if ended.status is None or ended.reason == "unreachable":
            raise FailedError(ended.explanation)
        return ended.status

    async def step(self, job: Awaitable[object], otherwise: str) -> None:
        """Await `job`. If it takes too long, fail with the words in `otherwise`."""
        try:
            await asyncio.wait_for(job, self.patience)
        except TimeoutError:
            raise FailedError(f"{otherwise} in {self.patience:g} s") from None

    async def expect(self, condition: Callable[[], object], otherwise: str) -> None:
        """Wait for `condition`. If it does not come true, fail with the words in `otherwise`."""
        await happens(lambda: condition() or self.call.ended or self._failures, self.patience)
        if condition():
            return
        if why := self._failures[0] if self._failures else self.call.ended:
            raise FailedError(f"{otherwise}: {why.explanation}")
        raise FailedError(f"{otherwise} in {self.patience:g} s")

    async def path(self, otherwise: str = "ICE selected no pair") -> IceSelected:
        """Wait for ICE to select a pair for RTP. Skips the scenario if the peer has no ICE."""
        self.peer_ice()
        await self.expect(lambda: any(s.component == 1 for s in self.selections), otherwise)
        return [s for s in self.selections if s.component == 1][-1]

    async def audio(self) -> str:
        """Wait for RTP from the peer, and return the evidence.

        We send a tone meanwhile, in case the peer only echoes or waits to hear us first.
        """
        await self.step(self.call.wait_connected(), "media got no path or no keys")
        goal = self.call.stats.packets_received + ENOUGH_PACKETS

        async def talk() -> None:
            while self.call.stats.packets_received < goal:
                if self.call.ended:
                    raise FailedError(f"the call ended early: {self.call.ended.explanation}")
                await self.call.send_audio(_TONE)
                await asyncio.sleep(0.1)

        await self.step(talk(), f"fewer than {ENOUGH_PACKETS} RTP packets came")
        return f"{self.call.codec} arrives"

    def descriptions(self, *kinds: str) -> list[Pasted]:
        """The call's SDPs whose trace entries end in one of `kinds`, such as `offer received`."""
        entries = [e for e in self.call.trace if e.layer == "sdp" and e.text.endswith(kinds)]
        # Not `detail`, which hides the ICE passwords: the lint checks those too.
        texts = (str(entry._subject) for entry in entries)
        return [Pasted(text.encode(errors="replace")) for text in texts if text]

    @property
    def theirs(self) -> list[Pasted]:
        return self.descriptions("offer received", "answer received")

    @property
    def ours(self) -> list[Pasted]:
        return self.descriptions("offer sent", "answer sent")

    def peer_ice(self, index: int = 0) -> Description:
        description = self.theirs[index].sdp
        if ice := description.ice_of(audio_of(description)):
            return ice
        raise SkippedError("the peer's SDP has no ICE")

    def responses(self, method: str) -> list[Response]:
        received = messages(self.call.trace, "received")
        return [m for m in received if isinstance(m, Response) and m.cseq[1] == method]


def audio_of(description: sdp.SessionDescription) -> sdp.Media:
    for media in description.media:
        if media.kind == "audio" and media.port:
            return media
    raise FailedError("the SDP has no audio stream")


def editing_sdp(edit: Callable[[str], str], *methods: str) -> Hook:
    """Make a hook that edits the SDP in requests of those methods, by default INVITE.

    A retransmission gets exactly the same edit.
    """
    edited: dict[str, str] = {}

    def hook(message: str) -> str | None:
        head, gap, body = message.partition("\r\n\r\n")
        if not body.startswith("v=0") or not head.startswith(methods or "INVITE"):
            return None
        if body not in edited:
            edited[body] = edit(body)
        return head + gap + edited[body]

    return hook


def require_clean(what: str, findings: list[LineFinding]) -> str:
    """Fail if the lint has found an error. Otherwise return the evidence, with any warnings."""
    if errors := [
        f"{f.code}: {f.message} ({f.reference})" for f in findings if f.severity == "error"
    ]:
        raise FailedError(f"in {what}, {' '.join(errors)}")
    warnings = sorted({f.code for f in findings if f.severity == "warning"})
    return f"no error in {what}" + (f" (warnings: {', '.join(warnings)})" if warnings else "")


def in_words(pair: IceSelected) -> str:
    ends = (f"{c.type} {format_address((c.address, c.port))}" for c in (pair.local, pair.remote))
    return " to ".join(ends)
