"""One ICE stream as a datagram pipe, for programs that do their own signalling."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from ice.address import parse_ip
from ice.agent import Agent
from ice.aio.network import SystemNetwork
from ice.candidate import Candidate
from ice.config import IceConfig
from ice.description import Description
from ice.dialects import DIALECTS
from ice.errors import IceError
from ice.sessions.session import MAX_REMOTE_CANDIDATES, SessionState
from ice.stun.message import is_stun

MAX_QUEUED = 1024
MAX_DATAGRAM = 65_000


class Transport:
    """A datagram pipe to one peer, through NATs, for a program with its own signalling.

    Each side calls `gather`, sends the result to the other, and passes what it receives to
    `connect`. Nothing is encrypted or retransmitted. Make it on a running event loop, and close it
    with `close` or `async with`.

    `initiating` is true on the side whose description goes first. `components` is the number of
    separate channels, which are numbered from 1. `towards` is any IP address in the peer's
    direction, such as the signalling server's. The interface that leads there is preferred, and a
    loopback address keeps everything on loopback.

    Raises ValueError for a bad argument, or for a mode or dialect that needs SIP.
    """

    def __init__(
        self,
        config: IceConfig | None = None,
        *,
        initiating: bool,
        components: int = 1,
        towards: str | None = None,
    ) -> None:
        config = config or IceConfig()
        if config.mode == "off":
            raise ValueError("a Transport needs mode full or lite")
        if not DIALECTS[config.dialect].has_stream_credentials:
            raise ValueError(f"the dialect {config.dialect} is spoken only in SIP calls")
        if not 1 <= components <= 256:
            raise ValueError(f"components is {components}, not from 1 to 256")
        if towards is not None and not parse_ip(towards):
            raise ValueError(f"towards {towards!r} is not an IP address")
        self._network = SystemNetwork()
        env = self._network.environment()
        self._initiating = initiating
        self._towards = towards
        self._queues = {n: deque[bytes](maxlen=MAX_QUEUED) for n in range(1, components + 1)}
        self._changed = asyncio.Event()
        self._early: list[Candidate] = []
        self._gathering = False
        self._closed = False
        self._agent = Agent(env, config, lambda _: self._changed.set())
        self._stream = self._agent.add_stream(0, self._agent.new_gatherer(), on_data=self._deliver)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def controlling(self) -> bool:
        """Whether this side has ICE's controlling role, and so chooses the pair to use."""
        return self._agent.role.controlling

    async def gather(self) -> Description:
        """Find our candidates, and return the description to send to the peer.

        Once connected, gathering again begins an ICE restart. Raises IceError if there is no
        candidate, or if the transport is closed.
        """
        self._check_open()
        if self._stream.proposed is None:
            self._stream.propose()
        gatherer = self._stream.gatherer
        gatherer.gather(list(self._queues), self._gathered, towards=self._towards)
        self._gathering = True
        await self._until(lambda: not self._gathering)
        if not gatherer.candidates and gatherer.problems:
            cause, words = gatherer.problems[0]
            raise IceError(cause, f"There is no candidate to offer: {words}.")
        if self._initiating:
            self._agent.initiate()
        return self._agent.describe(self._stream)

    async def connect(self, remote: Description) -> None:
        """Check paths to the peer, and return once every component has a selected pair.

        `remote` is what the peer's `gather` returned. Raises IceError if no path works, if `gather`
        has not been called, or if the transport is closed.
        """
        self._check_open()
        if not self._stream.latest.local_candidates:
            raise IceError("not-gathered", "there is no local candidate: call gather() first")
        self._agent.meet(remote, initiating=self._initiating)
        candidates, self._early = (*remote.candidates, *self._early), []
        self._stream.start(replace(remote, candidates=candidates), list(self._queues))
        await self._until(lambda: self._stream.state is not SessionState.RUNNING)
        if failure := self._stream.latest.failure:
            raise IceError(failure.cause, failure.explanation)

    def add_candidate(self, candidate: Candidate) -> None:
        """Add a candidate that the peer sent apart from its description (trickle ICE).

        One that comes before `connect` is kept until then. Raises IceError if the transport is
        closed.
        """
        self._check_open()
        if self._stream.proposed is None:
            self._stream.latest.add_remote([candidate])
        elif len(self._early) < MAX_REMOTE_CANDIDATES:
            self._early.append(candidate)

    def selected(self, component: int = 1) -> tuple[Candidate, Candidate] | None:
        """The local and remote candidate that data flows between, or None if there is no path."""
        pair = self._stream.in_use.get(component)
        return (pair.local, pair.remote) if pair else None

    def send(self, data: bytes, component: int = 1) -> None:
        """Send one datagram, without waiting. Like any datagram, it may be lost.

        Raises IceError if there is no working path. Raises ValueError for an unknown component, for
        more than 65,000 bytes, and for data that the peer would take for STUN.
        """
        if len(data) > MAX_DATAGRAM:
            raise ValueError(f"{len(data)} bytes do not fit in a datagram")
        if is_stun(data):  # RFC 6544 §10.1, RFC 7983 §7
            raise ValueError("these bytes begin with a header that the peer would take for STUN")
        if not self._stream.send(component, data):
            self._check_component(component)
            self._check_path()
            raise IceError("not-connected", f"component {component} has no working pair yet")

    async def receive(self, component: int = 1) -> bytes:
        """Wait for the next datagram. Of those that are not read, the latest 1,024 are kept.

        Raises IceError if ICE fails or the transport is closed, and ValueError for an unknown
        component.
        """
        self._check_component(component)
        queue = self._queues[component]
        while not queue:
            self._check_path()
            self._changed.clear()
            await self._changed.wait()
        return queue.popleft()

    async def close(self) -> None:
        """Release all sockets and TURN allocations. Closing twice does no harm.

        It waits up to 2 s for TURN servers to confirm the release, even if it is cancelled.
        """
        if not self._closed:
            self._closed = True
            self._agent.close()
            self._changed.set()
        await self._network.close()

    def _gathered(self) -> None:
        self._gathering = False
        self._changed.set()

    def _deliver(self, component: int, data: bytes) -> None:
        self._queues[component].append(data)
        self._changed.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._changed.clear()
            await self._changed.wait()
            self._check_open()

    def _check_open(self) -> None:
        if self._closed:
            raise IceError("closed", "the transport is closed")

    def _check_component(self, component: int) -> None:
        if component not in self._queues:
            raise ValueError(f"there is no component {component!r}, only {list(self._queues)}")

    def _check_path(self) -> None:
        self._check_open()
        if not self._stream.in_use and (failure := self._stream.latest.failure):
            raise IceError(failure.cause, failure.explanation)
