"""How time and memory grow when a parser or a table is given ten times the usual.

    python -m benchmarks.growth [WORD]

Prints the table of docs/limits.md, or its rows that hold WORD. Linear growth gives a factor of 10,
and quadratic growth 100. The status is 1 if a factor is above 20.
"""

import asyncio
import gc
import io
import sys
import tempfile
import time
import tracemalloc
from contextlib import suppress
from pathlib import Path

import sdp
from ice import address, candidate
from ice.stun.message import Attribute, Class, Method, StunMessage
from rtp import rtcp
from rtp.packet import Packet
from sipua import Config
from sipua.config import SipConfig
from sipua.diagnose.capture.traffic import Traffic
from sipua.diagnose.explanation import explain_traffic
from sipua.diagnose.pasted import Pasted
from sipua.diagnose.sdp_lint import lint
from sipua.net.flow import Target
from sipua.net.stack import Stack
from sipua.sip import fields, uri
from sipua.sip.body import parts_of
from sipua.sip.digest import challenges_of
from sipua.sip.fields import NameAddress, split
from sipua.sip.message import Response
from sipua.sip.parser import Framer, parse
from tests.sim import pcap, simulate
from tests.sim.party import Table
from tests.sim.wire import OFFER, Pipe, raw_request

CACHES = address.parse_ip, candidate._parsed, fields._name_address, uri._parse_cached
WORST = 20
HERE, THERE = ("192.0.2.1", 5060), ("192.0.2.2", 5060)
CASES = []


def case(unit, usual):
    """The function prepares for a size, and returns the work to measure."""
    return lambda prepare: CASES.append((unit, usual, prepare))


def candidates(n):
    lines = (f"a=candidate:{k} 1 UDP {k + 1} 192.0.2.1 {4000 + k} typ host\r\n" for k in range(n))
    return OFFER + "a=ice-ufrag:abcd\r\na=ice-pwd:" + "p" * 22 + "\r\n" + "".join(lines)


@case("SIP header fields", 40)
def _(n):
    data = raw_request(fields="".join(f"X-{k}: value\r\n" for k in range(n)))
    return lambda: parse(data).encode()


@case("SIP folded lines", 1000)
def _(n):
    data = raw_request(fields="Subject: a" + "\r\n b" * n + "\r\n")
    return lambda: parse(data)


@case("SIP routes", 20)
def _(n):
    routes = ",".join(f"<sip:proxy{k}.example;lr>" for k in range(n))
    data = raw_request(fields=f"Record-Route: {routes}\r\n")
    return lambda: parse(data).addresses("record-route")


@case("URI and field parameters", 40)
def _(n):
    return lambda: str(NameAddress.parse(f"<sip:a@b{';c=d' * n}>" + ';e="f"' * n))


@case("Quotes and brackets that never close", 2000)
def _(n):
    return lambda: split('<\\"' * n + ",", ",")


@case("Digest challenges", 10)
def _(n):
    fields = [("WWW-Authenticate", f'Digest realm="{k}", nonce="n"') for k in range(n)]
    return lambda: challenges_of(Response(401, "", fields))


@case("Multipart parts", 6)
def _(n):
    body = "--b\r\nContent-Type: text/plain\r\n\r\ntext\r\n" * n + "--b--"
    message = parse(raw_request(fields="c: multipart/mixed;boundary=b\r\n", body=body))
    return lambda: parts_of(message)


@case("Bytes of a message that come one by one", 2000)
def _(n):
    data = raw_request(fields=f"Subject: {'a' * (n - 300)}\r\n")
    return lambda: (f := Framer(), [m for k in range(len(data)) for m in f.feed(data[k : k + 1])])


@case("Messages and keepalives in one read", 500)
def _(n):
    data = (raw_request() + b"\r\n") * n
    return lambda: list(Framer().feed(data))


@case("SDP candidate lines", 100)
def _(n):
    text = candidates(n)
    return lambda: (d := sdp.parse(text), d.ice_of(d.media[0]), str(d))


@case("SDP lines to lint", 100)
def _(n):
    data = (candidates(n // 2) + "a=rtpmap:96 L16/8000\r\n" * (n // 2)).encode()
    return lambda: list(lint(Pasted(data)))


@case("Carriage returns before a pasted SDP", 5000)
def _(n):
    return lambda: Pasted(b"\r" * n + OFFER.encode())


def answering(text, seconds=0):
    def work():
        with Table() as table:
            party = table.party()
            party.accept_offer(sdp.parse(text))
            table.outcome(party.make_answer)
            table.wait(seconds)

    return work


@case("m= lines to answer", 12)
def _(n):
    return answering(OFFER + "m=audio 4000 RTP/AVP 18\r\n" * (n - 1))


@case("Precondition lines to answer", 100)
def _(n):
    return answering(candidates(1) + "a=des:conn optional e2e sendrecv\r\n" * n)


@case("Candidates to pair and check", 10)
def _(n):
    return answering(candidates(n), 10)


@case("STUN attributes", 100)
def _(n):
    message = StunMessage(1, Class.REQUEST, bytes(12), {0xC000 + k: b"abc" for k in range(n)})
    return lambda: StunMessage.decode(message.encode(b"key")).verify(b"key")


@case("RTP payload bytes", 160)
def _(n):
    data = Packet(0, 1, 1, 1, bytes(n)).encode()
    return lambda: Packet.decode(data)


@case("RTCP reports in a packet", 4)
def _(n):
    data = rtcp.Report(1, None, (rtcp.Block(*range(7)),)).encode() * n
    return lambda: list(rtcp.decode(data))


@case("Accounts in a configuration", 20)
def _(n):
    def work():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "phone.toml")
            path.write_text("".join(f'[[account]]\nuri = "{k}@example.org"\n' for k in range(n)))
            Config.load(path)

    return work


def on_a_stack(use):
    def work():
        with Table() as table:
            host = table.world.host()
            config = SipConfig(listen=f"{host.ip}:5060")
            stack = Stack(table.world.environment(host), config, None, lambda r: r.respond(200))
            stack.transports.open()
            use(stack, host)
            table.wait(40)
            stack.close()

    return work


@case("Server transactions", 500)
def _(n):
    requests = [raw_request(number=k) for k in range(n)]
    return on_a_stack(lambda _, host: [host.deliver(HERE, (host.ip, 5060), r) for r in requests])


@case("Client transactions, each refused by ICMP", 300)
def _(n):
    def use(stack, _):
        targets = [Target("udp", "192.0.2.1", 1024 + k) for k in range(n)]
        for k, target in enumerate(targets):
            data = raw_request(number=k)
            stack.send(parse(data), data, stack.transports.flow(target), lambda _: None)
        for target in targets:
            stack.transports._icmp(target[1:3], "port unreachable")
            stack.locator.suspect(target)

    return on_a_stack(use)


@case("Connections", 500)
def _(n):
    def use(_, host):
        for k in range(n):
            Pipe(host, 1024 + k).on_data(raw_request(number=k))

    return on_a_stack(use)


@case("Calls that ring", 200)
def _(n):
    async def scenario(world):
        phone = await world.phone(sip__listen="0.0.0.0:5060")
        for k in range(n):
            phone.host.deliver(HERE, (phone.host.ip, 5060), raw_request("INVITE", k))
        await asyncio.sleep(1)
        assert len(phone.calls) == n
        await phone.close()

    return lambda: simulate(scenario)


def explaining(packets):
    data = pcap.pcap((k / 10, packet) for k, packet in enumerate(packets))
    return lambda: explain_traffic(Traffic(io.BytesIO(data)))


@case("Captured calls on one port", 200)
def _(n):
    def call(k):
        invite = raw_request("INVITE", k, body=candidates(1))
        audio = Packet(0, 1, 1, 1, b"").encode()
        yield from pcap.udp(HERE, THERE, invite)
        yield from pcap.udp(THERE, HERE, parse(invite).response(200, tag="b").encode())
        yield from pcap.udp(("192.0.2.2", 10000 + k), ("192.0.2.1", 4000), audio)
        yield from pcap.udp(HERE, THERE, raw_request("BYE", k))

    return explaining(packet for k in range(n) for packet in call(k))


@case("Captured RTP packets", 3000)
def _(n):
    audio = (Packet(0, k % 65536, 160 * k, 1, bytes(160)).encode() for k in range(n))
    sent = [(THERE, raw_request("INVITE", body=OFFER)), *((("192.0.2.1", 4000), a) for a in audio)]
    return explaining(pcap.udp(HERE, to, data)[0] for to, data in sent)


@case("Captured checks with one transaction ID", 300)
def _(n):
    check = StunMessage(Method.BINDING, Class.REQUEST, bytes(12), {Attribute.USERNAME: b"a:b"})
    both = check.encode(), check.success().encode()
    return explaining(pcap.udp(("192.0.2.1", k), THERE, d)[0] for k in range(n) for d in both)


@case("Captured frames in one TCP segment", 1500)
def _(n):
    first = StunMessage(Method.BINDING, Class.INDICATION, bytes(12)).encode()
    return explaining([pcap.tcp(HERE, THERE, 0, first + b"\x40\0\0\0" * n)])


def forget():
    """A small input would be answered from the parsers' caches, and a large one would not."""
    for cached in CACHES:
        cached.cache_clear()


def timed(work):
    forget()
    start = time.process_time()
    work()
    return time.process_time() - start


def seconds_of(small, large):
    """Processor time, the least of several turns. Taking turns spreads noise over both."""
    turns, deadline = [], time.process_time() + 0.3
    while len(turns) < 2 or time.process_time() < deadline:
        turns.append((sum(timed(small) for _ in range(10)) / 10, timed(large)))
    return tuple(map(min, zip(*turns, strict=True)))


def peak_of(work):
    forget()
    gc.collect()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(word=""):
    print("| Job | Usual size | ms | kB | Time at 10x | Memory at 10x |\n|" + " --- |" * 6)
    gc.freeze()
    worst = 0
    for unit, usual, prepare in (each for each in CASES if word in each[0]):
        works = prepare(usual), prepare(10 * usual)
        (seconds, longer), (peak, higher) = seconds_of(*works), map(peak_of, works)
        factors = longer / seconds, higher / peak
        cells = f"{usual:,}", f"{1000 * seconds:.3g}", f"{peak / 1000:,.0f}"
        print("|", " | ".join([unit, *cells, *(f"{f:.1f}" for f in factors)]), "|", flush=True)
        worst = max(worst, *factors)
    return int(worst > WORST)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        sys.exit(main(*sys.argv[1:2]))
