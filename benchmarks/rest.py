"""What sipua costs when it has no calls."""

import statistics
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.rig import (
    Case,
    Figures,
    Settings,
    VoidError,
    new_lab,
    note_event_loop,
    share_of_a_core,
)
from tests.lab.process import Process
from tests.lab.servers import Provider

IDLE = "% of a core, registered"
HELP = "seconds for --help"
IDLE_SECONDS = 10


def registered(settings: Settings) -> Figures:
    with new_lab() as lab:
        provider = Provider(lab)
        agent = lab.host("alice", "port-restricted").sipua(
            *("answer", *provider.account("alice"), *provider.turn),
            verbose=False,
            program=settings.sipua,
        )
        agent.event("registered")
        note_event_loop(agent)
        time.sleep(1)
        return {IDLE: 100 * share_of_a_core(agent, IDLE_SECONDS)}


def show_help(settings: Settings) -> Figures:
    times = []
    for _ in range(5):
        start = time.monotonic()
        with Process([*settings.sipua, "--help"]) as process:
            if process.wait():
                raise VoidError(process.output)
            times.append(time.monotonic() - start)
    return {HELP: statistics.median(times)}


def idle(settings: Settings) -> Iterator[Case]:
    """At rest"""
    yield Case("sipua", "sipua", partial(registered, settings), ("kamailio", "turnserver"))
    yield Case("sipua", "sipua", partial(show_help, settings))
