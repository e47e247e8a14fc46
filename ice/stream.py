"""A data stream across its restarts: which session is current, and which pairs carry data."""

from collections.abc import Callable, Collection
from functools import partial

from ice.base import Receiver
from ice.clock import Cancellable, Timer
from ice.consent import Consent, Keepalive
from ice.description import Credentials, Description
from ice.environment import ignore
from ice.events import Event, Failed, Progress, Selected
from ice.gatherer import Gatherer, Path
from ice.pair import Pair
from ice.session import Context, Session, State

FREE_AFTER = 3.0  # RFC 8445 §8.3.1


class Stream:
    """`proposed` is a session whose credentials we have chosen and whose peer is not yet known."""

    def __init__(
        self,
        context: Context,
        index: int,
        gatherer: Gatherer,
        emit: Callable[[Event], None],
        credentials: Credentials | None = None,
    ) -> None:
        self.index = index
        self.gatherer = gatherer
        self.on_data: Callable[[int, bytes], None] = ignore  # set before any check comes
        self.on_path: Callable[[], None] = ignore  # `in_use` has changed
        self.session: Session | None = None
        self.proposed: Session | None = None
        self.in_use: dict[int, Pair] = {}
        self._context = context
        self._emit = emit
        self._previous: Session | None = None
        self._paths: dict[int, Path] = {}
        self._keepers: dict[int, Cancellable] = {}
        self._receivers: dict[int, Receiver] = {}
        self._announced: dict[int, Pair] = {}
        self._reported_state = State.NEW
        self._settled = False
        self._closed = False
        self._settle = Timer(context.env.clock, self._free)
        gatherer.join(self)
        self.propose(credentials)

    @property
    def state(self) -> State:
        return self.session.state if self.session else State.NEW

    @property
    def latest(self) -> Session:
        """The session that the next description is about."""
        latest = self.proposed or self.session
        assert latest
        return latest

    def send(self, component: int, data: bytes) -> bool:
        """False where there is no path to send on."""
        if path := self._paths.get(component):
            path[0].send(data, path[1])
            return True
        return False

    def propose(self, credentials: Credentials | None = None) -> None:
        """Begin a restart. The current session goes on until `start`."""
        self.withdraw()
        kind = self._context.rules.session_class(self._context.config)
        credentials = credentials or Credentials.generate(self._context.env.rng)
        self.proposed = kind(
            self._context, self.gatherer, credentials, self._receiver, self._changed
        )

    def withdraw(self) -> None:
        """The restart was refused: go on as if it had never been proposed."""
        if self.proposed:
            proposed, self.proposed = self.proposed, None
            self._retire(proposed)
            if self._settled:
                self.gatherer.free_unused()

    def start(self, remote: Description, components: Collection[int]) -> None:
        """Take the peer's description: start the proposed session, or add to the current one."""
        if self.proposed is None and self.session:
            if self.session.remote == remote.credentials:
                self.session.add_remote(remote.candidates)
                return
            # Only an offer may restart ICE, but B2BUAs answer with whoever is behind them now.
            self.propose(self.session.local)
            self.latest.publish()
        old, self.session, self.proposed = self.session, self.latest, None
        if old and old.checklist.best(1):
            old.stop_checking()
            old, self._previous = self._previous, old
        if old:
            self._retire(old)
        self._announced.clear()
        self._reported_state, self._settled = State.RUNNING, False
        self._settle.cancel()
        self.session.start(remote, components)
        self._changed()

    def close(self) -> None:
        self._closed = True
        self._settle.cancel()
        sessions = [s for s in (self.proposed, self.session, self._previous) if s]
        self.proposed = self._previous = None
        for component in list(self.in_use):
            self._use(component, None, None)
        for session in sessions:
            self._retire(session)
        self.gatherer.leave(self)

    def paths_in_use(self) -> Collection[Path] | None:
        if not self._settled or self.proposed or not self.latest.narrows:
            return None
        return list(self._paths.values())

    def gathered_more(self) -> None:
        self._emit(Progress(self.index))

    def _receiver(self, component: int) -> Receiver:
        return self._receivers.setdefault(component, partial(self.on_data, component))

    def _retire(self, session: Session) -> None:
        session.close()
        living = [] if self._closed else [self.proposed, self.session, self._previous]
        for base, source in session.sources.difference(*(s.sources for s in living if s)):
            if base.routes.get(source) in self._receivers.values():
                del base.routes[source]

    def _changed(self) -> None:
        session = self.session
        if session is None or self._closed:
            return
        events: list[Event] = []
        for component in sorted({*session.components, *self.in_use}):
            self._choose_path(session, component)
            pair = session.checklist.selected(component)
            if pair and self._announced.get(component) is not pair:
                self._announced[component] = pair
                role = str(self._context.role)
                events.append(Selected(self.index, component, role, pair.local, pair.remote))
        if session.state is not self._reported_state:
            self._reported_state = session.state
            if failure := session.failure:
                events.append(Failed(self.index, failure.cause, failure.explanation))
            elif session.state is State.COMPLETED:
                self._settle.start(FREE_AFTER)
        for event in [*events, Progress(self.index)]:
            if not self._closed:
                self._emit(event)

    def _choose_path(self, session: Session, component: int) -> None:
        """Data stays on the old session's pair until the new one has a pair that works."""
        for owner in (session, self._previous):
            if owner is None or owner.state is State.FAILED:
                continue
            if pair := owner.checklist.best(component):
                self._use(component, owner, pair)
                return
        self._use(component, None, None)

    def _use(self, component: int, owner: Session | None, pair: Pair | None) -> None:
        if pair and pair.nominated:
            pair.base.commit(pair.path[1])
        if self.in_use.get(component) is pair:
            return
        if component in self.in_use:
            self._keepers.pop(component).cancel()
            del self.in_use[component], self._paths[component]
        if owner and pair:
            self.in_use[component], self._paths[component] = pair, pair.path
            config = self._context.config
            asks = config.consent and config.mode != "lite" and owner.wire.peer_gives_consent
            self._keepers[component] = (Consent if asks else Keepalive)(self._context, owner, pair)
        self.on_path()

    def _free(self) -> None:
        self._settled = True
        if self._previous:
            previous, self._previous = self._previous, None
            self._retire(previous)
            self._changed()
        if not self._closed:
            self.gatherer.free_unused()
