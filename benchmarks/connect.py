"""The time from INVITE to RTP both ways, with ICE and TURN, as each agent calls its own kind."""

import time
from collections.abc import Iterator
from functools import partial

from benchmarks import wire
from benchmarks.rig import Case, Figures, Settings, new_lab, note_event_loop
from sipua.diagnose.reading.packets import CapturedPacket
from tests.lab.network import Host
from tests.lab.phones import Baresip, Linphone, Phone, Pjsua, Sipua
from tests.lab.process import poll
from tests.lab.servers import Capture, Provider

COLUMNS = {
    "none": "ms, no NAT",
    "port-restricted": "ms, port-restricted",
    "symmetric": "ms, symmetric",
}
NEEDS = ("kamailio", "turnserver", "tcpdump")
SETTLE = 0.5
STUN_METHODS = {1: "Binding", 3: "Allocate", 4: "Refresh", 8: "CreatePermission", 9: "ChannelBind"}
STUN_CLASSES = {0x000: "request", 0x010: "indication", 0x100: "success", 0x110: "error"}


def _phone(peer: str, provider: Provider, host: Host, settings: Settings) -> Phone:
    if peer == "sipua":
        options = [*provider.turn, "--codec", "PCMU"]
        return Sipua(provider, host, host.name, *options, program=settings.sipua, verbose=False)
    if peer == "linphone":
        return Linphone(provider, host, host.name, server="turn", disable=("opus", "speex"))
    if peer == "baresip":
        return Baresip(provider, host, host.name, server="turn")
    return Pjsua(provider, host, host.name)


def first_call(peer: str, nat: str, settings: Settings) -> Figures:
    with new_lab() as lab:
        provider = Provider(lab)
        hosts = [lab.host(user, nat) for user in ("alice", "bob")]
        alice, bob = (_phone(peer, provider, host, settings) for host in hosts)
        captures = {host.ip: Capture(host, "eth0") for host in hosts}
        alice.ready(), bob.ready()
        if peer == "sipua":
            note_event_loop(alice.process)

        def sides() -> dict[str, list[CapturedPacket]]:
            return {ip: wire.read(capture.path) for ip, capture in captures.items()}

        time.sleep(SETTLE)
        dialled = time.time()
        alice.call(bob)
        time.sleep(SETTLE)  # reading the captures now would take a core from the call
        seconds = poll(lambda: wire.time_to_audio(sides()), "RTP both ways", 30, SETTLE)
        if settings.timeline:
            print(f"\n{peer}, NAT: {nat}", *timeline(sides(), dialled, seconds), sep="\n")
        return {COLUMNS[nat]: 1000 * seconds}


def timeline(
    sides: dict[str, list[CapturedPacket]], dialled: float, seconds: float
) -> Iterator[str]:
    """Each side's packets, from the order to dial until audio, in milliseconds from the INVITE."""
    start = wire.first_invite(next(iter(sides.values())))
    rows = [(dialled, "caller is told to dial")]
    for name, (ip, packets) in zip(("caller", "callee"), sides.items(), strict=True):
        for packet in packets:
            ends = packet.source, packet.destination
            arrow, (ours, theirs) = ("->", ends) if ends[0][0] == ip else ("<-", ends[::-1])
            route = f"{name} :{ours[1]:<5} {arrow} {theirs[0]}:{theirs[1]:<5}"
            rows.append((packet.time, f"{route} {_describe(packet.data)}"))
    for when, words in sorted(rows):
        if when >= dialled and when - start <= seconds:
            yield f"{1000 * (when - start):8.1f}  {words}"


def _describe(data: bytes) -> str:
    if (inner := wire.unwrapped(data)) != data:
        return f"{_describe(inner)}, through TURN"
    if data[4:8] == wire.COOKIE:
        kind = int.from_bytes(data[:2])
        return f"{STUN_METHODS.get(kind & 0xF, 'STUN')} {STUN_CLASSES[kind & 0x110]}"
    if data and data[0] >> 6 == 2:
        return "RTP" if wire.is_rtp(data) else "RTCP"
    return ascii(data.partition(b"\r\n")[0][:40].decode("latin-1"))


def audio(settings: Settings) -> Iterator[Case]:
    """From INVITE to RTP both ways, with ICE and TURN"""
    for peer in ("sipua", "linphone", "pjsua", "baresip"):
        for nat in COLUMNS:
            yield Case(peer, peer, partial(first_call, peer, nat, settings), NEEDS)
