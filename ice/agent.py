"""The ICE agent for one peer: its role, its pacing and its streams (RFC 8445 §6)."""

from collections.abc import Callable

from ice.checks.role import Role
from ice.checks.scheduler import Scheduler
from ice.config import IceConfig
from ice.description import Credentials, Description
from ice.dialects import DIALECTS
from ice.environment import Environment, Note, ignore
from ice.events import Event
from ice.gathering.gatherer import Gatherer
from ice.sessions.session import AgentContext, SessionState
from ice.streams.data_stream import DataStream


class Agent:
    """An exchange of descriptions goes: `add_stream` or `DataStream.propose`, gather, `initiate` if
    ours goes first, `describe`, `meet` with the peer's, and `DataStream.start`.
    """

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        emit: Callable[[Event], None],
        note: Note = ignore,
    ) -> None:
        self.role = Role(env.rng, self._role_switched)
        self.streams: dict[int, DataStream] = {}
        self._offered = self.dialect = DIALECTS[config.dialect]
        config = self.dialect.adapt(config)
        scheduler = Scheduler(env, config.max_pairs)
        self._context = AgentContext(env, config, self.role, scheduler, note, self.dialect)
        self._emit = emit
        self._met = False
        self._controlling_before = False

    def new_gatherer(self) -> Gatherer:
        context = self._context
        return Gatherer(context.env, context.config, self._offered, context.note)

    def add_stream(
        self,
        index: int,
        gatherer: Gatherer,
        credentials: Credentials | None = None,
        on_data: Callable[[int, bytes], None] = ignore,
        on_path: Callable[[], None] = ignore,
    ) -> DataStream:
        self.streams[index] = DataStream(
            self._context, index, gatherer, self._emit, credentials, on_data, on_path
        )
        return self.streams[index]

    def remove_stream(self, index: int) -> None:
        self.streams.pop(index).close()
        self._met = self._met and bool(self.streams)  # if ICE begins again, it begins afresh

    def follow(self, original: "Agent") -> None:
        """Become the agent of one more answer to the offer that `original` made."""
        self.role.controlling, self.role.fixed = original.role.controlling, original.role.fixed
        self.role.tie_breaker = original.role.tie_breaker

    def initiate(self) -> None:
        """Take the role now, as the peer's checks may come before its description."""
        self._controlling_before = self.role.controlling
        if self._context.config.mode == "lite":
            self.role.fixed = True
        elif self._roles_are_open():
            self.role.controlling = True

    def withdraw(self) -> None:
        """The peer refused what `initiate` began."""
        if self._roles_are_open():
            self.role.controlling = self._controlling_before

    def describe(self, stream: DataStream) -> Description:
        """All candidates, or once ICE has completed, the selected ones (RFC 8839 §4.4.1.2)."""
        session, config = stream.latest, self._context.config
        if stream.narrowed:
            candidates = [pair.local for pair in session.selected]
        else:
            session.publish()
            candidates = [c for c, base in session.local_candidates.items() if not base.closed]
        return Description(
            session.local,
            tuple(candidates),
            config.mode == "lite",
            self._offered.options,
            None if config.mode == "lite" else self._offered.proposed_pacing(config.pacing),
            complete=not stream.gatherer.gathering,
        )

    def meet(self, remote: Description, *, initiating: bool) -> None:
        """Settle dialect, pacing and role (§6.1.1)."""
        config = self._context.config
        self.dialect = self._offered.with_peer(remote)
        self._context.scheduler.ta = min(self.dialect.ta(config.pacing, remote), 1.0)
        self.role.renews_tie_breaker = self.dialect.renews_tie_breaker
        self.role.fixed = config.mode == "lite" or remote.lite
        if (config.mode == "lite") != remote.lite:
            self.role.controlling = remote.lite
        elif self._roles_are_open() and (config.mode == "lite" or not initiating):
            self.role.controlling = initiating
        self._met = True

    def close(self) -> None:
        for index in list(self.streams):
            self.remove_stream(index)

    def _roles_are_open(self) -> bool:
        restarting = all(stream.proposed for stream in self.streams.values())
        return not self._met or (restarting and not self.dialect.keeps_roles_on_restart)

    def _role_switched(self) -> None:
        self._context.note(f"role conflict: we are now {self.role}")
        for stream in self.streams.values():
            if stream.session and stream.state is SessionState.RUNNING:
                stream.session.role_switched()
