"""The simulator's proxy made into a whole server, with passwords, lifetimes and a media relay."""

import re

from ice.environment import ignore
from sipua.sip.digest import compute_response, parse_digest
from sipua.sip.message import Response
from sipua.sip.parser import parse
from tests.sim.proxy import Proxy

PASSWORD = "sip-password"


class Server(Proxy):
    """It keeps to RFC 3261 until a test breaks it, by `rewrite` or by replacing a method.

    `lets_in` and `lets_out` may drop a message. After `anchor`, `carry` is given each packet.
    """

    def __init__(self, env):
        super().__init__(env)
        self.env, self.ip = env, env.network.ip
        self.lets_in = self.lets_out = lambda data: True
        self.carry = lambda packet, from_caller, send: send(packet)
        self.lapses = {}
        self._relays = {}
        stack = self.stack
        stamp, dispatch, transmit = stack.stamp, stack._dispatch, stack.transmit

        def push_via(request, flow):
            earlier = request.get_all("via")
            stamp(request, flow)
            request.set("Via", request.get("via"), *earlier)

        def pop_via(data, flow):
            if data.startswith(b"SIP/2.0") and isinstance(response := parse(data), Response):
                response.set("Via", response.items("via")[0])
                data = response.encode()
            if self.lets_in(data):
                dispatch(data, flow)

        stack.stamp, stack._dispatch = push_via, pop_via
        stack.transmit = lambda flow, data: self.lets_out(data) and transmit(flow, data)

    def is_right(self, request):
        given = parse_digest(request.get("authorization"))
        return given["response"] == compute_response(given, PASSWORD, "REGISTER", b"")

    def unbind(self, bindings, uri):
        bindings.pop(uri, None)

    def count_down(self, request):
        request.set("Max-Forwards", str(int(request.get("max-forwards")) - 1))

    def anchor(self, message):
        """Put the relay into the `c=` and `m=` of a message's SDP, and touch nothing else."""
        text = message.body.decode()
        if not text.startswith("v=0"):
            return
        place = re.search(r"c=IN IP4 (\S+)", text)[1], int(re.search(r"m=audio (\d+)", text)[1])
        relay = self._relays.get(message.call_id) or _Relay(self, message.sender.tag)
        self._relays[message.call_id] = relay
        author = message.recipient if isinstance(message, Response) else message.sender
        port = relay.learn(author.tag, place)
        text = re.sub(r"c=IN IP4 \S+", f"c=IN IP4 {self.ip}", text)
        message.body = re.sub(r"m=audio \d+", f"m=audio {port}", text).encode()

    def _receive(self, received):
        if received.request.method == "OPTIONS" and not received.request.uri.user:
            received.respond(200)
        elif received.request.get("max-forwards") == "0":
            received.respond(483)
        else:
            self.count_down(received.request)
            super()._receive(received)

    def _register(self, received):
        request, now = received.request, self.env.clock.time()
        if not request.get("authorization") or not self.is_right(request):
            received.respond(401, [("WWW-Authenticate", 'Digest realm="r", nonce="n", qop="auth"')])
            return
        bindings = self.bindings.setdefault(request.recipient.uri.user, {})
        for contact in request.addresses("contact"):
            if seconds := int(contact.parameter("expires") or request.get("expires")):
                bindings[contact.uri], self.lapses[contact.uri] = received.flow, now + seconds
            else:
                self.unbind(bindings, contact.uri)
        for uri in [uri for uri in bindings if self.lapses[uri] <= now]:
            del bindings[uri]
        listed = (f"<{uri}>;expires={round(self.lapses[uri] - now) or 1}" for uri in bindings)
        received.respond(200, [("Contact", contact) for contact in listed])


class _Relay:
    """Two ports: what comes to the one that stands for a party is sent to that party."""

    def __init__(self, server, caller):
        self._caller, self._places, self._sockets = caller, {}, {}
        for to_caller in (True, False):

            def receive(packet, _source, to_caller=to_caller):
                place, socket = self._places.get(to_caller), self._sockets[not to_caller]
                send = (lambda data: socket.send(data, place)) if place else ignore
                server.carry(packet, not to_caller, send)

            self._sockets[to_caller] = server.env.network.bind((server.ip, 0), receive)

    def learn(self, author, place):
        self._places[author == self._caller] = place
        return self._sockets[author == self._caller].address[1]
