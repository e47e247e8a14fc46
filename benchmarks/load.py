"""The parts that hold many calls, and measure the process that serves them."""

import signal
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from benchmarks import services, sipp, wire
from benchmarks.rig import (
    Case,
    Figures,
    Settings,
    VoidError,
    busy_seconds,
    cpu_seconds,
    new_lab,
    resident_kb,
    share_of_a_core,
)
from tests.lab.network import Host
from tests.lab.process import Process

CPU = "CPU ms per call-second"
SET_UP = "CPU ms per call set up"
MEMORY = "kB per call"
RETURNED = "% returned"
ON_TIME = "% on time"
CALLER_ON_TIME = "% on time, caller"
OTHERS = "others' % of its core"

NEEDS = ("sipp", "tcpdump", "taskset")
FEW, MANY = 50, 500
SETTLE = 1.5
ICE_CALLS_A_SECOND = 50
WARM_UP_CALLS, SHORT_CALLS = 50, 300
VOID_BELOW = 0.95


class Window(NamedTuple):
    """A steady stretch of calls: who used the service's core, and the caller's RTP."""

    calls: int
    share: float
    others: float
    sent: wire.Streams
    received: wire.Streams

    def with_cost(self, figures: Figures, costs: Figures | None = None) -> Figures:
        """Costs count only if every call had its packets, both ways."""
        figures = {**figures, OTHERS: round(100 * self.others)}
        for way, streams in (("to", self.sent), ("from", self.received)):
            packets = wire.packets_a_second(streams) / (50 * self.calls)
            if len(streams) != self.calls or packets < VOID_BELOW:
                why = f"{len(streams)} of {self.calls} calls had RTP {way} the service"
                raise self._void(f"{why}, with {packets:.0%} of the packets due", figures)
        if figures.get(RETURNED, 100) < 100 * VOID_BELOW:
            raise self._void("too little of the audio came back", figures)
        return {CPU: 1000 * self.share / self.calls, **(costs or {}), **figures}

    def _void(self, why: str, figures: Figures) -> VoidError:
        return VoidError(f"{why}; it used {self.share:.0%} of a core", figures)


def watch(service: Process, caller: Host, calls: int, seconds: float) -> Window:
    path = caller.folder / "window.pcap"
    # Not the lab's Capture, which wakes for each packet at the cost of whoever sent it.
    # The price is that up to a second at the end is not written.
    tcpdump = caller.start("tcpdump", "-Z", "root", "-B", 65536, "-ni", "eth0", "-w", path, "udp")
    tcpdump.expect("listening on")
    busy = busy_seconds()
    share = share_of_a_core(service, seconds)
    others = max(0, (busy_seconds() - busy) / seconds - share)
    tcpdump.stop(signal.SIGINT)
    if "0 packets dropped by kernel" not in tcpdump.lines:
        raise VoidError("the capture lost packets")
    return Window(calls, share, others, *wire.streams(wire.read(path), caller.ip))


def hold_calls(
    service: Process, ip: str, caller: Host, calls: int, seconds: float, codec: str = "PCMU"
) -> Figures:
    sipp.short_calls(caller, ip, 5, codec, 0.2)  # what a first call loads is no call's memory
    before = resident_kb(service)
    sipp.long_calls(caller, ip, calls, codec)
    time.sleep(SETTLE)
    window = watch(service, caller, calls, seconds)
    growth = resident_kb(service) - before
    answered = len(window.sent) / calls
    figures = {
        RETURNED: 100 * answered * wire.share_returned(window.sent, window.received),
        ON_TIME: 100 * wire.share_on_time(window.received),
        CALLER_ON_TIME: 100 * wire.share_on_time(window.sent),
    }
    return window.with_cost(figures, {MEMORY: growth / calls})


def steady(peer: str, calls: int, settings: Settings) -> Figures:
    with new_lab(pinned=True) as lab:
        host, caller = lab.host("service"), lab.host("caller")
        service = services.ECHOES[peer](host, settings)
        return hold_calls(service, host.ip, caller, calls, settings.window)


def set_up(peer: str, settings: Settings) -> Figures:
    with new_lab(pinned=True) as lab:
        host, caller = lab.host("service"), lab.host("caller")
        service = services.ECHOES[peer](host, settings)
        sipp.short_calls(caller, host.ip, WARM_UP_CALLS)
        before = cpu_seconds(service)
        sipp.short_calls(caller, host.ip, SHORT_CALLS)
        return {SET_UP: 1000 * (cpu_seconds(service) - before) / SHORT_CALLS}


def sipua_dials(caller: Host, ip: str, calls: int, settings: Settings, *options: str) -> Process:
    return caller.sipua(
        *("load", f"sip:{sipp.NUMBER}@{ip}", "--calls", calls, "--rate", ICE_CALLS_A_SECOND),
        *("--duration", sipp.HOLD, *options),
        verbose=False,
        program=settings.sipua,
    )


def ice_and_srtp(settings: Settings) -> Figures:
    calls, options = settings.calls, ("--codec", "PCMU", "--srtp", "sdes")
    with new_lab(pinned=True) as lab:
        host, caller = lab.host("service"), lab.host("caller")
        service = services.sipua(host, settings, *options)
        sipua_dials(caller, host.ip, calls, settings, *options)
        service.expect('"ice.selected"', calls)
        time.sleep(SETTLE)
        window = watch(service, caller, calls, settings.window)
    if any(len(stream[0].data) <= 12 + wire.FRAME for stream in window.received.values()):
        raise VoidError("some packets had no authentication tag, so they were not SRTP")
    return window.with_cost({ON_TIME: 100 * wire.share_on_time(window.received)})


def echo(settings: Settings) -> Iterator[Case]:
    """An echo service under sipp"""
    for peer in services.ECHOES:
        yield Case(peer, peer, partial(steady, peer, settings.calls, settings), NEEDS)
        yield Case(peer, peer, partial(set_up, peer, settings), NEEDS)


def scale(settings: Settings) -> Iterator[Case]:
    """sipua's echo service with few calls and with many"""
    for calls in (FEW, MANY):
        yield Case(f"{calls} calls", "sipua", partial(steady, "sipua", calls, settings), NEEDS)


def secure(settings: Settings) -> Iterator[Case]:
    """sipua's echo service under `sipua load`"""
    yield Case("ICE and SRTP", "sipua", partial(ice_and_srtp, settings), NEEDS)
