"""A TURN server that enforces every lifetime of RFC 5766, and counts what expires."""

from collections import Counter

from ice.stun.message import Attribute, Class, Method, StunError, StunMessage, long_term_key

REALM = b"sim"


class Allocation:
    def __init__(self, server, reply):
        self.reply = reply
        self.socket = server.host.bind((server.host.ip, 0), self._from_peer)
        self.expires = server.now + server.lifetime
        self.permissions = {}
        self.channels = {}  # number: peer, expiry
        self._server = server

    def permits(self, ip):
        now, dropped = self._server.now, self._server.expired
        if now > self.expires:
            dropped["allocation"] += 1
        elif ip in self.permissions and now > self.permissions[ip]:
            dropped["permission"] += 1
        else:
            return ip in self.permissions
        return False

    def to_peer(self, data, peer):
        if self.permits(peer[0]):
            self.socket.send(data, peer)

    def _from_peer(self, data, peer):
        if not self.permits(peer[0]):
            return
        for number, (bound, expires) in self.channels.items():
            if bound == peer and self._server.now <= expires:
                self.reply(number.to_bytes(2) + len(data).to_bytes(2) + data)
                return
        message = StunMessage(Method.DATA, Class.INDICATION, bytes(12), {Attribute.DATA: data})
        self.reply(message.set_address(Attribute.XOR_PEER_ADDRESS, peer).encode())


class TurnServer:
    """`faults` has, for a method's name, the error code to answer with, or None for silence."""

    def __init__(self, host, password="turn-password", port=3478):
        self.address = host.ip, port
        self.host = host
        self.password = password
        self.lifetime = 600
        self.nonce_lifetime = 600
        self.alternate = None
        self.faults = {}
        self.allocations = {}
        self.expired = Counter()
        self.answers = Counter()
        self._udp = host.bind(self.address, self._datagram)
        host.listen(self.address, self._accept)

    @property
    def now(self):
        return self.host.internet.loop.time()

    def restart(self):
        for client in list(self.allocations):
            self._free(client)

    def _datagram(self, data, source):
        self._receive(data, ("udp", source), lambda reply: self._udp.send(reply, source))

    def _accept(self, connection):
        buffer, client = bytearray(), ("tcp", connection.remote)

        def on_data(data):
            buffer.extend(data)
            while len(buffer) >= 4:
                size = int.from_bytes(buffer[2:4]) + (20 if buffer[0] < 0x40 else 4)
                if len(buffer) < size + -size % 4:
                    return
                message = bytes(buffer[:size])
                del buffer[: size + -size % 4]
                self._receive(message, client, lambda r: connection.send(r + bytes(-len(r) % 4)))

        connection.on_data, connection.on_close = on_data, lambda _: self._free(client)

    def _free(self, client):
        if allocation := self.allocations.pop(client, None):
            allocation.socket.close()

    def _receive(self, data, client, reply):
        allocation = self.allocations.get(client)
        if data[0] >= 0x40:
            peer, expires = (
                allocation.channels.get(int.from_bytes(data[:2]), (None, 0))
                if allocation
                else (None, 0)
            )
            if peer and self.now <= expires:
                allocation.to_peer(data[4 : 4 + int.from_bytes(data[2:4])], peer)
            elif peer:
                self.expired["channel"] += 1
            return
        try:
            request = StunMessage.decode(data)
        except StunError:
            return
        if request.kind is Class.REQUEST and Method(request.method).name in self.faults:
            self._misbehave(request, reply)
        elif request.method == Method.SEND and allocation:
            allocation.to_peer(
                request.attributes[Attribute.DATA], request.address(Attribute.XOR_PEER_ADDRESS)
            )
        elif request.method == Method.BINDING:
            reply(request.success().set_address(Attribute.XOR_MAPPED_ADDRESS, client[1]).encode())
        elif request.kind is Class.REQUEST:
            key = long_term_key(
                request.attributes.get(Attribute.USERNAME, b""), REALM, self.password
            )
            challenge = self._challenge(request, key)
            response = challenge or self._serve(request, client, reply)
            self.answers[Method(request.method).name, response.error_code] += 1
            reply(response.encode(None if challenge else key))

    def _misbehave(self, request, reply):
        name = Method(request.method).name
        if code := self.faults[name]:
            self.answers[name, code] += 1
            reply(request.failure(code, "Fault").encode())

    def _challenge(self, request, key):
        nonce = request.attributes.get(Attribute.NONCE)
        if nonce and self.now - float(nonce) > self.nonce_lifetime:
            response = request.failure(438, "Stale Nonce")
        elif not request.verify(key):
            response = request.failure(401, "Unauthorized")
        else:
            return None
        response.attributes |= {Attribute.REALM: REALM, Attribute.NONCE: str(self.now).encode()}
        return response

    def _serve(self, request, client, reply):
        allocation, response = self.allocations.get(client), request.success()
        peer = request.address(Attribute.XOR_PEER_ADDRESS)
        if request.method == Method.ALLOCATE:
            if self.alternate:
                return request.failure(300, "Try Alternate").set_address(
                    Attribute.ALTERNATE_SERVER, self.alternate
                )
            allocation = self.allocations[client] = allocation or Allocation(self, reply)
            response.set_address(Attribute.XOR_RELAYED_ADDRESS, allocation.socket.address)
            response.set_address(Attribute.XOR_MAPPED_ADDRESS, client[1])
        elif allocation is None or self.now > allocation.expires:
            return request.failure(437, "Allocation Mismatch")
        elif request.integer(Attribute.LIFETIME) == 0:
            self._free(client)
        elif request.method == Method.REFRESH:
            allocation.expires = self.now + self.lifetime
        else:
            # A late refresh counts, even if no packet has come in the gap.
            if self.now > allocation.permissions.get(peer[0], self.now):
                self.expired["permission"] += 1
            allocation.permissions[peer[0]] = self.now + 300
            if number := request.attributes.get(Attribute.CHANNEL_NUMBER):
                channel = int.from_bytes(number[:2])
                if self.now > allocation.channels.get(channel, (peer, self.now))[1]:
                    self.expired["channel"] += 1
                allocation.channels[channel] = peer, self.now + 600
        response.attributes[Attribute.LIFETIME] = self.lifetime.to_bytes(4)
        return response


def turn(server, suffix="", password="turn-password"):
    return {"uri": f"turn:{server}{suffix}", "user": "u", "password": password}
