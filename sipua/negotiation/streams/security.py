"""One stream's encryption: SDES (RFC 4568) or DTLS-SRTP (RFC 5763), or none."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from ice.clock import Timer
from rtp.srtp import Cipher
from sdp import Media, SessionDescription
from sipua.negotiation.context import NegotiationContext, UnacceptableError
from sipua.negotiation.streams import sdes
from sipua.negotiation.streams.transport import StreamTransport

if TYPE_CHECKING:
    from rtp.dtls import Handshake

HANDSHAKE_TIMEOUT = 30.0


@dataclass(frozen=True, slots=True)
class Terms:
    """`method` is `sdes`, `dtls` or empty.

    `may_swap` says that the peer has answered as the DTLS client, though it has been the server.
    Firefox means nothing by that, so the roles change only when a ClientHello comes.
    """

    method: str = ""
    crypto: sdes.Crypto | None = None
    fingerprints: tuple[str, ...] = ()
    we_are_client: bool = False
    may_swap: bool = field(default=False, compare=False)


class Security:
    """Until `ready`, nothing may be sent or accepted."""

    def __init__(
        self,
        context: NegotiationContext,
        transport: StreamTransport,
        on_change: Callable[[], None],
        original: "Security | None" = None,
    ) -> None:
        self.terms = Terms()
        self.ready = False
        self.failure = ""
        self.outbound: dict[int, Cipher] = {}  # by component
        self.inbound: dict[int, Cipher] = {}
        self._context = context
        self._policy = context.config.media.srtp
        self._transport = transport
        self._on_change = on_change
        self._ours: list[sdes.Crypto] = original._ours if original else []
        self._handshakes: dict[int, Handshake] = {}
        self._early: deque[tuple[int, bytes]] = deque(maxlen=8)
        self._begun_at = 0.0
        self._retransmit = Timer(context.env.clock, self._advance_all)
        self._deadline = Timer(
            context.env.clock, partial(self._fail, "the DTLS handshake timed out")
        )

    @property
    def protocol(self) -> str:
        """Of a first offer."""
        return {"sdes": "RTP/SAVP", "dtls": "UDP/TLS/RTP/SAVPF"}.get(self._policy, "RTP/AVP")

    @property
    def name(self) -> str | None:
        cipher = self.outbound.get(1)
        return f"{self.terms.method.upper()} {cipher.suite.sdes_name}" if cipher else None

    @property
    def handshake_age(self) -> float:
        """How long RTP's DTLS handshake has been under way, or 0 if it is not."""
        return self._context.env.clock.time() - self._begun_at if self._deadline.running else 0.0

    def write_offer(self, media: Media) -> None:
        method = self.terms.method or self._policy
        if method == "dtls":
            media.set_attribute("setup", "actpass")
            media.set_attribute("fingerprint", self._context.identity().fingerprint)
        elif method in ("sdes", "optional"):
            self._ours = self._ours or sdes.fresh_offer(self._context.env.rng)
            media.set_attributes("crypto", [crypto.encode() for crypto in self._ours])

    def write_answer(self, media: Media, terms: Terms) -> None:
        if terms.method == "dtls":
            media.set_attribute("setup", "active" if terms.we_are_client else "passive")
            media.set_attribute("fingerprint", self._context.identity().fingerprint)
        elif theirs := terms.crypto:
            kept = next((crypto for crypto in self._ours if crypto.suite is theirs.suite), None)
            ours = kept or sdes.Crypto.generate(theirs.tag, theirs.suite, self._context.env.rng)
            self._ours = [replace(ours, tag=theirs.tag)]
            media.set_attribute("crypto", self._ours[0].encode())

    def read(self, sdp: SessionDescription, media: Media, *, is_offer: bool) -> Terms:
        """What the peer's description allows. Raises UnacceptableError."""
        policy, secure_profile = self._policy, "SAVP" in media.protocol.upper()
        if is_offer:
            allowed = {"off": [], "sdes": ["sdes"], "dtls": ["dtls"]}.get(policy, ["dtls", "sdes"])
            # Keys in a clear profile are a suggestion (RFC 8643), which only some policies take.
            allowed = allowed if secure_profile or policy != "accept" else []
        else:
            allowed = [self.terms.method or ("sdes" if policy == "optional" else policy)]
        fingerprints = tuple(media.attributes("fingerprint") or sdp.attributes("fingerprint"))
        lines = sdes.usable_lines(media)
        if not is_offer:
            # By suite alone: baresip answers with tag 1, whichever line it has chosen.
            lines = [c for c in lines if any(ours.suite is c.suite for ours in self._ours)]
        if "dtls" in allowed and fingerprints:
            setup = media.attribute("setup") or sdp.attribute("setup") or "active"
            same = self.terms.fingerprints == fingerprints
            if same and not is_offer and setup == "active" and self.terms.we_are_client:
                return Terms("dtls", None, fingerprints, we_are_client=True, may_swap=True)
            if setup == "actpass":
                client = self.terms.we_are_client or not same
            else:
                client = setup == "passive"
            return Terms("dtls", None, fingerprints, client)
        if "sdes" in allowed and lines:
            return Terms("sdes", lines[0])
        if policy in ("sdes", "dtls") or self.terms.method:
            method = (self.terms.method or policy).upper()
            words = f"encryption by {method} is required, and the peer does not agree to it"
            raise UnacceptableError("srtp-mismatch", words)
        if secure_profile:
            why = "media.srtp is off" if policy == "off" else "we share no method or suite with it"
            raise UnacceptableError("srtp-mismatch", f"the peer requires encryption, and {why}")
        return Terms()

    def start(self, terms: Terms) -> None:
        before, self.terms = self.terms, terms
        if theirs := terms.crypto:
            self._ours = [crypto for crypto in self._ours if crypto.suite is theirs.suite]
            self._close_dtls()
            # A cipher that stays keeps its rollover counter and its replay window.
            for ciphers, key in ((self.outbound, self._ours[0].key), (self.inbound, theirs.key)):
                if 1 not in ciphers or not ciphers[1].has(theirs.suite, key):
                    ciphers[1] = ciphers[2] = Cipher(
                        theirs.suite, key, inbound=ciphers is self.inbound
                    )
        elif terms != before:
            self._close_dtls()
            self.outbound, self.inbound = {}, {}
        self.ready = not terms.method or 1 in self.outbound
        self._swap_if_asked()

    def path_changed(self) -> None:
        """DTLS runs once for each component, and outlives any change of path (RFC 5763 §6.7.1)."""
        if self.terms.method != "dtls":
            return
        from rtp.dtls import Handshake

        for component in self._transport.components:
            if component in self._handshakes or not self._transport.has_path(component):
                continue
            send = partial(self._transport.send, component)
            self._handshakes[component] = Handshake(
                self._context.identity(),
                self.terms.fingerprints,
                send,
                client=self.terms.we_are_client,
            )
            self._retransmit.start(0)
            if component == 1:
                self._begun_at = self._context.env.clock.time()
                self._deadline.start(HANDSHAKE_TIMEOUT)

    def receive_dtls(self, component: int, data: bytes) -> None:
        if self.terms.we_are_client and _is_client_hello(data):
            self._early.append((component, data))  # it may have overtaken the answer that says so
            self._swap_if_asked()
        elif component in self._handshakes:
            self._advance(component, data)
        else:
            self._early.append((component, data))

    def close(self) -> None:
        self.ready = False
        self._close_dtls()

    def _swap_if_asked(self) -> None:
        if self.terms.may_swap and any(_is_client_hello(data) for _, data in self._early):
            self.start(Terms("dtls", None, self.terms.fingerprints, we_are_client=False))
            self._on_change()

    def _advance_all(self) -> None:
        early, self._early = list(self._early), deque(maxlen=8)
        for component, data in [*((c, b"") for c in self._handshakes), *early]:
            if data or component in self._handshakes:
                self.receive_dtls(component, data)

    def _advance(self, component: int, data: bytes) -> None:
        from rtp.dtls import DtlsError

        handshake = self._handshakes[component]
        try:
            handshake.advance(data)
        except DtlsError as error:
            self._fail(str(error))
            return
        if waits := [t for h in self._handshakes.values() if (t := h.timeout) is not None]:
            self._retransmit.start(max(min(waits), 0.01))
        if handshake.ciphers and component not in self.outbound:
            self.outbound[component], self.inbound[component] = handshake.ciphers
            if component == 1:
                self._deadline.cancel()
                self.ready = True
                self._context.trace.add("call", f"media is encrypted by {self.name}")
                self._on_change()

    def _fail(self, explanation: str) -> None:
        self.close()
        self.terms, self.failure = Terms("failed"), explanation
        self._on_change()

    def _close_dtls(self) -> None:
        self._handshakes = {}
        self._retransmit.cancel()
        self._deadline.cancel()


def _is_client_hello(data: bytes) -> bool:
    """A handshake record of epoch 0 whose message has type 1 (RFC 6347 §4.1, §4.2.2)."""
    return data[:1] == b"\x16" and data[3:5] == bytes(2) and data[13:14] == b"\x01"
