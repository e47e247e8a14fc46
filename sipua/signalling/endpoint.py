"""The core of a user agent: its accounts and calls, and where each request goes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from ice.address import format_address
from ice.clock import Cancellable, Timer
from ice.environment import Environment, ignore
from ice.pacer import Pacer
from rtp.codecs import Codec
from sipua import events
from sipua.config import Account, Config, enabled_codecs
from sipua.negotiation.context import UnacceptableError
from sipua.net.locate import Dns
from sipua.net.stack import Received, Stack
from sipua.signalling import voicemail
from sipua.signalling.account import Line
from sipua.signalling.accounts import Accounts
from sipua.signalling.admission import Gate, well_formed
from sipua.signalling.challenger import Challenger
from sipua.signalling.client import Client, Way
from sipua.signalling.context import CallContext
from sipua.signalling.descriptions import refuse
from sipua.signalling.exchange import Exchange
from sipua.signalling.guard import Guard
from sipua.signalling.invitation import Invitation
from sipua.signalling.messaging import answer_options, receive_message
from sipua.signalling.outcome import Ending
from sipua.signalling.registrar import Registrar
from sipua.signalling.session import Session
from sipua.signalling.session_timer import MIN_INTERVAL, too_short
from sipua.signalling.transfer import replaced_dialog
from sipua.sip.dialog import DialogId, dialog_id, new_request
from sipua.sip.fields import NameAddress, with_parameters
from sipua.sip.message import Header, Response
from sipua.sip.uri import Uri
from sipua.text import harmless
from sipua.trace import Trace

if TYPE_CHECKING:
    from rtp.dtls import Identity

SHUTDOWN_PATIENCE = 4.0
LOOK_UP_AGAIN = 300.0
RETRY_AFTER: Header = ("Retry-After", "5")
# The fields of events that may quote a peer, or a URI.
_QUOTING = frozenset(
    {"caller", "callee", "peer", "sender", "content_type", "explanation", "message"}
)
_OUTSIDE_DIALOGS = ("INVITE", "OPTIONS", "MESSAGE", "REFER", "REGISTER")


class Endpoint:
    """`on_incoming` gets each call as it rings, and before that if it must wait for a path."""

    def __init__(
        self,
        env: Environment,
        dns: Dns,
        config: Config,
        on_event: Callable[[events.Event], None],
        on_incoming: Callable[[Session], None],
    ) -> None:
        self.env = env
        self.config = config
        self.stack = Stack(env, config.sip, dns, self._receive)
        self.client = Client(self.stack)
        self.accounts = Accounts(self.client, config, partial(self._emit, None))
        self.registrar = Registrar(env.clock, partial(self._emit, None))
        self.draining = False
        self.sessions: dict[str, Session] = {}
        self._on_incoming = on_incoming
        self._on_event = on_event
        self._codecs = enabled_codecs(config.media)
        self._gate = Gate(config, env.network, self.accounts.lines)
        self._challenger = Challenger(env, config, partial(self._emit, None))
        self._dialogs: dict[DialogId, Callable[[Received], None]] = {}
        self._invites: WeakValueDictionary[tuple[str, str, int, str], Session] = (
            WeakValueDictionary()
        )
        self._watcher: Cancellable | None = None
        self._lookups = Timer(env.clock, self._look_up_servers)

    def start(self, done: Callable[[Line | None, Ending | None], None]) -> None:
        """Raises NetworkError. `done` comes when the required accounts work, or one has failed."""
        self.stack.transports.open()
        self._load_ahead()
        self._emit(None, events.Ready, listen=format_address(self.stack.transports.address))
        if self.config.ice.handover:
            self._watcher = self.env.network.watch(self._network_changed)
        self._look_up_servers()
        self.accounts.start(done)

    @property
    def full(self) -> bool:
        return len(self.sessions) >= self.config.sip.max_calls

    def add_account(self, account: Account) -> Line:
        self._gate.shut(account)
        return self.accounts.add(account)

    def call(
        self,
        invitation: Invitation,
        line: Line | None,
        *,
        anonymous: bool = False,
        favourite: Codec | None = None,
    ) -> Session:
        codecs = tuple(sorted(self._codecs, key=lambda codec: codec is not favourite))
        session = self._new_session(NameAddress(invitation.target), line, codecs, anonymous)
        media, flow = self.config.media, invitation.flow
        if flow:
            session.context = replace(session.context, with_user=True)
        if flow and flow.target.transport in ("ws", "wss") and media.srtp in ("accept", "optional"):
            # A user who has come by WebSocket is a browser, and takes nothing else.
            config = replace(self.config, media=replace(media, srtp="dtls"))
            session.context = replace(session.context, config=config)
        self.sessions[session.id] = session
        session.context.guard.run(session.dial, invitation)
        return session

    def send(
        self,
        method: str,
        target: Uri,
        line: Line | None,
        done: Callable[[Response], None],
        headers: Sequence[Header] = (),
        body: tuple[str, bytes] | None = None,
    ) -> None:
        """A request outside any dialog."""
        stack, hop = self.stack, line.hop if line else target

        def located(ways: list[Way]) -> None:
            sender = line.address if line else self.client.own_address(ways)
            routes = line.routes if line else []
            tagged, recipient = sender.with_tag(stack.new_token()), NameAddress(target.bare)
            request = new_request(method, target, tagged, recipient, stack.new_token(12), 1, routes)
            request.extend(headers)
            if body:
                request.set_body(*body)
            Exchange(
                self.client,
                request,
                lambda response: done(response) if response.is_final else None,
                trace=stack.trace,
                authenticator=line.authenticator() if line else None,
            ).start_on(ways, hop)

        self.client.find_ways(hop, line.flow if line else None, located)

    def close(self, done: Callable[[], None]) -> None:
        """Hang up and unregister. `done` comes when that is confirmed, or has had its time."""
        self.draining = True
        self._lookups.cancel()
        if self._watcher:
            self._watcher.cancel()
        for session in list(self.sessions.values()):
            session.context.guard.run(session.reject, 480)
            session.context.guard.run(session.hang_up)
        self.accounts.close()
        self.registrar.close()

        def finish() -> None:
            self.client.on_idle = ignore
            self.stack.close()
            done()

        timer = Timer(self.env.clock, finish)
        timer.start(SHUTDOWN_PATIENCE if self.client.busy else 0)
        self.client.on_idle = lambda: timer.start(0)

    @cached_property
    def _identity(self) -> "Identity":
        from rtp.dtls import Identity  # OpenSSL is loaded only for those who use DTLS

        return Identity(self.env.unix_time())

    def _load_ahead(self) -> None:
        """Libraries and tables, which would otherwise delay the first call by tens of ms."""
        for codec in self._codecs:
            codec.decoder().play(codec.encoder().encode(bytes(2 * codec.sample_rate // 50)))
        if self.config.media.srtp in ("optional", "sdes", "dtls"):
            import_module("pylibsrtp")
        if self.config.media.srtp == "dtls":
            _ = self._identity

    def _emit(self, call: str | None, kind: type[events.Event], /, **fields: Any) -> None:
        if call and kind is events.Ended:
            self.sessions.pop(call, None)
        for name in _QUOTING.intersection(fields):
            fields[name] = harmless(fields[name])
        self._on_event(kind(time=self.env.unix_time(), call=call, **fields))

    def _new_session(
        self,
        peer: NameAddress,
        line: Line | None,
        codecs: tuple[Codec, ...],
        anonymous: bool = False,
    ) -> Session:
        name, env = self.stack.new_token(), self.env
        guard = Guard(env.clock, partial(self._abort, name))
        pacer = env.pacer if self.config.ice.shared_pacing else Pacer(guard)
        context = CallContext(
            Environment(guard, env.network, env.rng, pacer, env.unix_time),
            self.config,
            codecs,
            lambda: self._identity,
            Trace(name, self.env.unix_time),
            partial(self._emit, name),
            self.client,
            self._dialogs,
            line,
            line.authenticator() if line else None,
            anonymous,
            guard,
        )
        return Session(name, context, peer)

    def _abort(self, call: str) -> None:
        if session := self.sessions.get(call):
            words = "sipua failed while it handled this call: the log has the exception"
            session.end(Ending("internal-error", words, status=500))

    def _look_up_servers(self) -> None:
        """The addresses that may call us change with DNS."""
        self._gate.look_up_names()
        for line in self.accounts.lines:
            line.find_ways(ignore)
        self._lookups.start(LOOK_UP_AGAIN)

    def _network_changed(self) -> None:
        self.stack.transports.network_changed()
        self.accounts.network_changed()
        for session in list(self.sessions.values()):
            for leg in session.legs:
                session.context.guard.run(leg.network_changed)

    def _receive(self, received: Received) -> None:
        request = received.request
        in_dialog = self._dialogs.get(dialog_id(request))
        if request.method == "ACK":
            if in_dialog:
                in_dialog(received)
        elif not well_formed(received, self.config):
            return
        elif in_dialog:
            in_dialog(received)
        elif request.method == "NOTIFY":
            self._receive_notify(received)
        elif request.recipient.tag or request.method not in _OUTSIDE_DIALOGS:
            received.respond(481)
        elif request.method != "REGISTER" and self._gate.admits(received):
            self._receive_admitted(received, None)
        elif not self.config.users:
            received.respond(403)
        elif user := self._challenger.user_of(received):
            self._receive_admitted(received, user)

    def _receive_admitted(self, received: Received, user: str | None) -> None:
        method = received.request.method
        if method == "INVITE":
            self._receive_invite(received, user)
        elif method == "REGISTER" and user:
            self.registrar.receive(received, user)
        elif method == "MESSAGE":
            receive_message(received, partial(self._emit, None))
        elif method != "OPTIONS":
            received.respond(403)
        elif self.draining:  # RFC 3261 §11.2: as an INVITE would be, so dispatchers pass us over
            received.respond(503, [RETRY_AFTER], warning="shutting down")
        else:
            answer_options(received, self.config)

    def _receive_notify(self, received: Received) -> None:
        request = received.request
        subscription = next(
            (s for s in self.accounts.subscriptions.values() if s.owns(request)), None
        )
        if subscription is None and request.recipient.tag:
            received.respond(481)
        elif subscription is None and not self._gate.admits(received):
            received.respond(403)
        elif with_parameters(request.get("event") or "")[0].lower() != voicemail.EVENT:
            received.respond(489)
        else:
            received.respond(200)
            line = subscription.line if subscription else self._gate.line_for(received)
            if subscription:
                subscription.notified(request)
            voicemail.report_summary(request, line, partial(self._emit, None))

    def _receive_invite(self, invite: Received, user: str | None) -> None:
        request = invite.request
        key = request.call_id, request.sender.tag, request.cseq[0], request.uri.user
        if (twin := self._invites.get(key)) and twin.id in self.sessions:
            invite.respond(482)  # RFC 3261 §8.2.2.2: the same request has come by another way
        elif too_short(request):
            invite.respond(422, [("Min-SE", str(MIN_INTERVAL))])
        elif self.draining:
            invite.respond(503, [RETRY_AFTER], warning="shutting down")
        elif request.get("replaces"):
            self._replace(invite)
        elif self.full:
            invite.respond(503, [RETRY_AFTER], warning="too many calls")
        else:
            line = None if user else self._gate.line_for(invite)
            session = self._new_session(request.sender, line, self._codecs)
            if user:
                session.user, session.context = user, replace(session.context, with_user=True)
            invite.record_in(session.context.trace)
            self.sessions[session.id] = session
            self._invites[key] = session
            try:
                session.receive(invite, partial(self._alert, session))
            except UnacceptableError as error:
                del self.sessions[session.id]
                refuse(invite, error)
                words = f"refused a call from {request.sender.uri}: {error}"
                self._emit(None, events.Error, cause=error.cause, message=words)
            except Exception:
                self._abort(session.id)  # now, while its INVITE can still be refused
                raise
            else:
                if session.state == "calling":
                    self._on_incoming(session)

    def _alert(self, session: Session) -> None:
        if self.config.sip.auto_ring and session.invitee:
            session.invitee.ring()
        self._on_incoming(session)

    def _replace(self, invite: Received) -> None:
        wanted, early_only = replaced_dialog(invite.request)
        for session in self.sessions.values():
            for leg in session.legs:
                channel = leg.channel
                if channel.dialog.id != wanted or not (channel.confirmed or channel.we_called):
                    continue
                if not self.config.sip.accept_transfer:
                    invite.respond(603)
                elif early_only and channel.confirmed:
                    invite.respond(486)
                else:
                    session.replace_leg(leg, invite)
                return
        invite.respond(481)
