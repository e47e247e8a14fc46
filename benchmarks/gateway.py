"""A call through the gateway, both legs, to a trunk that returns each packet."""

import time
from collections.abc import Iterator
from functools import partial

from benchmarks import load, services, wire
from benchmarks.rig import Case, Figures, Settings, VoidError, new_lab
from tests.lab.network import Host, Lab
from tests.lab.process import Process

OPUS_RATE = 48000
CONFIG = """
[sip]
listen = "{gateway}:5060"
accept_from = "{caller}"

[gateway]
codecs = "PCMU"
trunk = {{ name = "echo", server = "{trunk}", options_interval = 0 }}
outbound = {{ match = "*", trunks = "echo" }}
"""


def _start(lab: Lab, settings: Settings) -> tuple[Process, Host, Host, Host]:
    host, caller, trunk = map(lab.host, ("gateway", "caller", "trunk"))
    trunk.start("sipp", "-sn", "uas", "-i", trunk.ip, "-p", 5060, "-rtp_echo", "-nostdin")
    trunk.wait_for_port(5060)
    config = CONFIG.format(gateway=host.ip, caller=caller.ip, trunk=trunk.ip)
    (host.folder / "gateway.toml").write_text(config)
    process = services.start_sipua(host, settings, "serve", "--config", "gateway.toml")
    return process, host, caller, trunk


def from_g711(codec: str, calls: int, settings: Settings) -> Figures:
    with new_lab(pinned=True) as lab:
        process, host, caller, _ = _start(lab, settings)
        return load.hold_calls(process, host.ip, caller, calls, settings.window, codec)


def from_opus(calls: int, settings: Settings) -> Figures:
    with new_lab(pinned=True) as lab:
        process, host, caller, trunk = _start(lab, settings)
        load.sipua_dials(caller, host.ip, calls, settings, "--codec", "opus")
        process.expect('"ice.selected"', calls)
        time.sleep(load.SETTLE)
        window = load.watch(process, caller, calls, settings.window)
        at_trunk = load.watch(process, trunk, calls, 1.5).received.values()
    if sum(any(len(set(p.data[12:])) > 10 for p in stream) for stream in at_trunk) < calls:
        raise VoidError("the tone of some calls did not reach the trunk")
    return window.with_cost({load.ON_TIME: 100 * wire.share_on_time(window.received, OPUS_RATE)})


def gateway(settings: Settings) -> Iterator[Case]:
    """sipua as a gateway to a PCMU trunk"""
    calls = max(1, settings.calls // 2)  # as many legs as the echo service has
    few = min(20, calls)  # Opus would fill a core long before that
    for row, measure in {
        f"PCMU, relayed, {calls} calls": partial(from_g711, "PCMU", calls),
        f"PCMA, converted, {calls} calls": partial(from_g711, "PCMA", calls),
        f"Opus with ICE, transcoded, {few} calls": partial(from_opus, few),
    }.items():
        yield Case(row, "sipua", partial(measure, settings), load.NEEDS)
