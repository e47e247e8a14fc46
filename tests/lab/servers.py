"""Kamailio, coturn, rtpengine and packet capture, set up from the files in configs/."""

import re
import signal
import subprocess

from sipua.diagnose.explanation import explain
from tests.certificates import write_certificate
from tests.lab.needs import lacks, need
from tests.lab.process import CHECKOUT

CONFIGS = CHECKOUT / "configs"
PASSWORD = "sip-password"
TURN_USER, TURN_PASSWORD = "lab", "turn-password"
# coturn's own default, which configs/turnserver.conf changes to a 403.
ADMIT_PRIVATE_PEERS = "--allowed-peer-ip=10.0.0.0-10.255.255.255"


def start_kamailio(host, config, *arguments):
    """Its own check of the file tells which modules are missing, given these switches."""
    command = ["kamailio", "-E", "-f", config, "-Y", host.folder, *arguments]
    try:
        host.run(*command, "-c")
    except subprocess.CalledProcessError as check:
        missing = re.findall(r"could not (?:find|open) module <(.*?)>", check.stderr)
        lacks([f"Kamailio's module {name}" for name in missing])
        raise AssertionError(f"Kamailio refuses {config}:\n{check.stderr}") from None
    return host.start(*command, "-DD")


def kamailio(host, *, tls_name=None, websocket=False, alias=None, config=None, **defines):
    listen = [f"udp:{host.ip}:5060", f"tcp:{host.ip}:5060"]
    defines = {"PASSWORD": PASSWORD, **defines}
    if tls_name:
        defines["CERTIFICATE"], defines["KEY"] = write_certificate(host.folder, tls_name)
        listen.append(f"tls:{host.ip}:5061")
    listen += [f"tcp:{host.ip}:8080"] if websocket else []  # browsers refuse port 5060
    arguments = [word for address in listen for word in ("-l", address)]
    arguments += [word for name, value in defines.items() for word in ("-A", f'{name}="{value}"')]
    arguments += ["-A", "WITH_WEBSOCKET"] if websocket else []
    arguments += [f"--alias={alias}"] if alias else []
    process = start_kamailio(host, config or CONFIGS / "kamailio.cfg", *arguments)
    host.wait_for_port(5061 if tls_name else 5060, "tcp")
    return process


def coturn(host, *options, secret=None, config=CONFIGS / "turnserver.conf"):
    login = (
        ["--use-auth-secret", "--static-auth-secret", secret]
        if secret
        else ["--user", f"{TURN_USER}:{TURN_PASSWORD}"]
    )
    files = ["--userdb", host.folder / "turndb", "--pidfile", host.folder / "turn.pid"]
    addresses = ["-L", host.ip, "-E", host.ip]
    process = host.start(
        "stdbuf",
        "-oL",
        "turnserver",
        "-c",
        config,
        "-v",
        "-m",
        "1",
        *addresses,
        *login,
        *files,
        *options,
    )
    host.wait_for_port(3478, "tcp")
    host.wait_for_port(3478)
    return process


def rtpengine(host):
    process = host.start(
        *("rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--table=-1"),
        *(f"--interface={host.ip}", "--listen-ng=127.0.0.1:2223", "--num-threads=2"),
    )
    host.wait_for_port(2223)
    return process


class Provider:
    """A SIP service on one public host: Kamailio, with coturn beside it."""

    def __init__(self, lab, *turn_options, **kamailio_options):
        self.host = lab.host("provider")
        self.ip = self.host.ip
        if "RTPENGINE" in kamailio_options:
            rtpengine(self.host)
        self.kamailio = kamailio(self.host, **kamailio_options)
        self.coturn = coturn(self.host, *turn_options)
        self.stun = ["--stun", self.ip]
        self.turn = [
            "--turn",
            f"turn:{self.ip}",
            "--turn-user",
            TURN_USER,
            "--turn-password",
            TURN_PASSWORD,
        ]

    def account(self, user, transport=None):
        parameter = f";transport={transport}" if transport else ""
        return ["--account", f"sip:{user}@{self.ip}{parameter}", "--password", PASSWORD]

    def wait_for(self, user):
        self.kamailio.expect(f"registered {user} ")


class Capture:
    def __init__(self, host, device="any"):
        self.path = host.folder / "capture.pcap"
        self._tcpdump = host.start(
            "tcpdump",
            "-Z",
            "root",
            "-U",
            "--immediate-mode",
            "-B",
            "16384",
            "-ni",
            device,
            "-w",
            self.path,
        )
        self._tcpdump.expect("listening on")

    def findings(self):
        """End the capture, and give what `sipua explain` finds in its calls, but for notes."""
        self._tcpdump.stop(signal.SIGINT)
        calls = explain(self.path).findings.values()
        assert calls, "the capture has no call"
        return [finding for found in calls for finding in found if finding.severity != "note"]

    def read(self, display_filter, *fields):
        """What tshark makes of the packets: a row of fields for each that matches."""
        need("tshark")
        self._tcpdump.stop(signal.SIGINT)
        command = ["tshark", "-n", "-r", self.path, "-Y", display_filter, "-T", "fields"]
        command += ["--enable-heuristic", "rtp_udp", "-o", "udp.try_heuristic_first:TRUE"]
        command += [word for field in fields or ["frame.number"] for word in ("-e", field)]
        rows = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120
        ).stdout
        return [row.split("\t") for row in rows.splitlines()]
