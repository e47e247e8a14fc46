"""An agent's subscriptions, and which of them each NOTIFY is for."""

from collections import deque
from collections.abc import Callable

from sipua.errors import CallError
from sipua.events import Emit, Event
from sipua.net.stack import Received
from sipua.signalling.outcome import Ending
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.requests.client import UserAgentClient
from sipua.signalling.subscriptions import voicemail
from sipua.signalling.subscriptions.subscriber import Subscriber, state_of
from sipua.signalling.subscriptions.watcher import StateWatcher
from sipua.sip.uri import Uri
from sipua.text import harmless

MAX_SUBSCRIPTIONS = 500


class SubscriptionTable:
    """Holds the user's `watchers` by id, and each account's subscription to its mailbox."""

    def __init__(
        self, client: UserAgentClient, emit: Emit, on_event: Callable[[Event], None]
    ) -> None:
        self.watchers: dict[str, StateWatcher] = {}
        self._client = client
        self._emit = emit
        self._on_event = on_event
        self._mailboxes: dict[AccountLine | None, Subscriber] = {}
        # The ids of subscriptions that we have ended, each of which has one more NOTIFY to come.
        self._left: deque[tuple[str, str] | None] = deque(maxlen=MAX_SUBSCRIPTIONS)

    def find(self, line: AccountLine | None, target: Uri, event: str) -> StateWatcher | None:
        wanted = line, harmless(str(target)), event
        made = (watcher for watcher in self.watchers.values() if watcher.made)
        return next((w for w in made if (w.subscriber.line, w.target, w.event) == wanted), None)

    def watch(
        self,
        line: AccountLine | None,
        target: Uri,
        event: str,
        done: Callable[[Ending | None], None],
    ) -> StateWatcher:
        """Subscribe. `done` gets the failure, or None. Raises CallError if there are too many."""
        if len(self.watchers) >= MAX_SUBSCRIPTIONS:
            raise CallError("full", f"there are {MAX_SUBSCRIPTIONS} subscriptions already", 503)
        watcher = StateWatcher(self._client, line, target, event, self._on_event, done, self._ended)
        self.watchers[watcher.id] = watcher
        watcher.subscriber.subscribe()
        return watcher

    def watch_mailbox(self, line: AccountLine) -> None:
        owner = voicemail.Mailbox(line, self._emit)
        subscriber = Subscriber(self._client, line, line.address.uri, voicemail.PACKAGE, owner)
        self._mailboxes[line] = subscriber
        subscriber.subscribe()

    def renew(self, line: AccountLine | None) -> None:
        """Subscribe again now: the server may have forgotten us, or have an old Contact."""
        for subscriber in self._subscribers():
            if subscriber.line is line:
                subscriber.subscribe()

    def end(self, line: AccountLine | None, ending: Ending) -> None:
        """End the subscriptions of an account, or those that were made without one."""
        if mailbox := self._mailboxes.pop(line, None):
            mailbox.stop()
            self._left.append(mailbox.ids)
        for watcher in list(self.watchers.values()):
            if watcher.subscriber.line is line:
                watcher.end(ending)

    def receive(self, received: Received) -> None:
        """Handle a NOTIFY that has a To tag, and belongs to no call."""
        notify = received.request
        ids = notify.call_id, notify.recipient.tag
        if subscriber := next((s for s in self._subscribers() if s.ids == ids), None):
            subscriber.receive(received)
        else:
            last = ids in self._left and state_of(notify)[0] == "terminated"
            received.respond(200 if last else 481)

    def _subscribers(self) -> list[Subscriber]:
        return [*self._mailboxes.values(), *(w.subscriber for w in self.watchers.values())]

    def _ended(self, watcher: StateWatcher) -> None:
        del self.watchers[watcher.id]
        self._left.append(watcher.subscriber.ids)
