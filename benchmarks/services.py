"""Each agent as an echo service on port 5060, with a core to itself."""

from pathlib import Path

from benchmarks.rig import ON_ITS_OWN_CORE, Settings, note_event_loop
from benchmarks.sipp import NUMBER
from tests.lab.network import Host
from tests.lab.phones import PJSUA_PCMU
from tests.lab.process import PYTHON, Process


def start_sipua(host: Host, settings: Settings, *arguments: str) -> Process:
    program = [*ON_ITS_OWN_CORE, *settings.sipua]
    process = host.sipua(*arguments, verbose=False, program=program)
    process.event("ready")
    note_event_loop(process)
    return process


def sipua(host: Host, settings: Settings, *options: str) -> Process:
    return start_sipua(host, settings, "answer", "--echo", *options)


def baresip(host: Host, _: Settings) -> Process:
    config = [
        "module_path /usr/lib/baresip/modules",
        f"sip_listen {host.ip}:5060",
        "call_max_calls 10000",
        "audio_source aubridge,none",
        "audio_player aubridge,none",
        "module g711.so",
        "module aubridge.so",
        "module_tmp account.so",
        "module_app echo.so",
    ]
    (host.folder / "config").write_text("\n".join(config) + "\n")
    (host.folder / "accounts").write_text(f"<sip:{NUMBER}@{host.ip}>;regint=0\n")
    return _listening(host, "baresip", "-4", "-f", host.folder)


def aiosipua(host: Host, _: Settings) -> Process:
    return _listening(host, PYTHON, Path(__file__).with_name("aiosipua_echo.py"), host.ip)


def pjsua(host: Host, settings: Settings) -> Process:
    calls = f"--max-calls={settings.calls + 10}"
    process = _listening(host, "stdbuf", "-oL", "pjsua", *PJSUA_PCMU, "--auto-loop", calls)
    process.expect("You have 0 active call")
    return process


def _listening(host: Host, *command: object) -> Process:
    process = host.start(*ON_ITS_OWN_CORE, *command)
    host.wait_for_port(5060)
    return process


ECHOES = {"sipua": sipua, "baresip": baresip, "aiosipua": aiosipua, "pjsua": pjsua}
