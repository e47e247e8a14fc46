"""The ICE side of a scripted peer: sockets that check, answer and talk only as a test says."""

import asyncio
from dataclasses import dataclass, replace
from itertools import count

from ice import Candidate, Credentials
from ice.stun.message import Attribute, Class, Method, StunMessage, is_stun
from rtp.codecs import CODECS
from rtp.packet import HEADER, VERSION_2
from tests.audio import tone

CREDENTIALS = Credentials("peer", "p" * 22)
PRIORITIES = {"host": 126 << 24, "srflx": 100 << 24, "relay": 255}
_TONE = CODECS["pcmu"].encoder().encode(tone(700, 0.02).tobytes())  # a whole number of periods
_transactions = count(1)


@dataclass
class Seen:
    time: float
    source: tuple
    message: StunMessage


class Checker:
    """One candidate on a public host. It answers checks for as long as `answers` is true."""

    def __init__(self, world, kind="host", component=1, **changes):
        """`changes` are to its candidate."""
        self.answers = True
        self.stun, self.data = [], []
        self._loop = world.loop
        host = world.host()
        self.socket = host.bind((host.ip, 0), self._receive)
        self.address = self.socket.address
        related = () if kind == "host" else ("192.0.2.99", 9)
        priority = PRIORITIES[kind] - component
        candidate = Candidate(kind, component, "udp", priority, *self.address, kind, *related)
        self.candidate = replace(candidate, **changes)

    def seen(self, kind=Class.REQUEST):
        return [seen for seen in self.stun if seen.message.kind is kind]

    @property
    def nominations(self):
        return [s for s in self.seen() if Attribute.USE_CANDIDATE in s.message.attributes]

    def check(self, ours, address, *, nominate=False, more=()):
        """`ours` is the description of the agent under test."""
        attributes = {
            Attribute.USERNAME: f"{ours.credentials.ufrag}:{CREDENTIALS.ufrag}".encode(),
            Attribute.PRIORITY: self.candidate.priority.to_bytes(4),
        }
        attributes |= {Attribute.USE_CANDIDATE: b""} if nominate else {}
        attributes |= dict(more)
        name = next(_transactions).to_bytes(12)
        request = StunMessage(Method.BINDING, Class.REQUEST, name, attributes)
        self.socket.send(request.encode(ours.credentials.key), address)

    def accept(self, seen, *, key=CREDENTIALS.key, mapped=None):
        """Answer a check, which may be one that another socket has seen."""
        response = seen.message.success()
        response.set_address(Attribute.XOR_MAPPED_ADDRESS, mapped or seen.source)
        self.socket.send(response.encode(key), seen.source)

    def refuse(self, seen, code, *, key=CREDENTIALS.key):
        self.socket.send(seen.message.failure(code, "Refused").encode(key), seen.source)

    async def talk(self, address, seconds):
        """Send 700 Hz in PCMU. The time numbers the packets, so any socket can carry on."""
        for _ in range(round(50 * seconds)):
            number = round(50 * self._loop.time())
            self.socket.send(HEADER.pack(VERSION_2, 0, number, 160 * number, 7) + _TONE, address)
            await asyncio.sleep(0.02)

    def _receive(self, data, source):
        if not is_stun(data):
            self.data.append(data)
            return
        self.stun.append(Seen(self._loop.time(), source, message := StunMessage.decode(data)))
        if message.kind is Class.REQUEST and self.answers:
            self.accept(self.stun[-1])


def ice_sdp(peer, checkers, *lines, version=1):
    """As an agent of RFC 5245 writes it. The last checker of each component is its default."""
    defaults = {checker.candidate.component: checker.address for checker in checkers}
    rtcp = "a=rtcp:{1} IN IP4 {0}".format(*defaults[2]) if 2 in defaults else "a=rtcp-mux"
    return peer.sdp(
        "0",
        f"a=ice-ufrag:{CREDENTIALS.ufrag}",
        f"a=ice-pwd:{CREDENTIALS.password}",
        rtcp,
        *(f"a=candidate:{checker.candidate}" for checker in checkers),
        *lines,
        version=version,
        address=defaults[1][0],
        port=defaults[1][1],
    )
