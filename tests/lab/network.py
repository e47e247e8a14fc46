"""Hosts and NATs as network namespaces. Their "internet" is one bridge that forwards nothing."""

import itertools
import os
import subprocess

from tests.lab.needs import need, need_files
from tests.lab.process import PYTHON, SIPUA, Process, poll

NAT_KINDS = ("none", "full-cone", "port-restricted", "symmetric", "udp-blocked")

# Dropping unsolicited input matters: otherwise an early check from outside leaves a conntrack
# entry, the answering check gets another port, and every NAT looks symmetric.
_RULES = """
table ip lab {{
  map cone {{ type inet_service : ipv4_addr; flags dynamic, timeout; timeout 5m; }}
  chain input {{ type filter hook input priority 0; iifname "wan" drop; }}
  chain forward {{ type filter hook forward priority 0; {forward} }}
  chain prerouting {{ type nat hook prerouting priority -100; {prerouting} }}
  chain postrouting {{ type nat hook postrouting priority 100;
    {remember} oifname "wan" masquerade {flags}; }}
}}
"""
_KINDS = {
    "port-restricted": {},
    "symmetric": {"flags": "fully-random"},
    "udp-blocked": {"forward": "meta l4proto udp drop;"},
    "full-cone": {
        "remember": 'oifname "wan" meta l4proto udp update @cone { udp sport : ip saddr };',
        "prerouting": 'iifname "wan" meta l4proto udp dnat to udp dport map @cone;',
    },
}
_labs = itertools.count()


def _program(arguments):
    return next(a for a in map(str, arguments) if a not in ("stdbuf", "-oL"))


class Host:
    def __init__(self, lab, name):
        self.lab = lab
        self.name = name
        self.namespace = f"{lab.prefix}-{name}"
        self.ip = self.public_ip = self.ipv6 = self.gateway = None
        self.folder = lab.folder / name
        self.folder.mkdir()
        # Names are resolved by the lab's own server or not at all, whatever the machine uses.
        self.resolv_conf = self.folder / "resolv.conf"
        self.resolv_conf.write_text("nameserver 127.0.0.1\noptions timeout:1 attempts:1\n")
        subprocess.run(["ip", "netns", "add", self.namespace], check=True)
        lab.hosts.append(self)
        self.configure("link set lo up")

    def configure(self, *commands):
        script = "\n".join(commands) + "\n"
        subprocess.run(
            ["ip", "-n", self.namespace, "-batch", "-"], input=script, text=True, check=True
        )

    def command(self, *arguments):
        need(arguments[0], _program(arguments))
        script = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
        return [
            "ip",
            "netns",
            "exec",
            self.namespace,
            "sh",
            "-c",
            script,
            self.resolv_conf,
            *arguments,
        ]

    def run(self, *arguments, stdin=None):
        command = list(map(str, self.command(*arguments)))
        return subprocess.run(
            command, input=stdin, text=True, check=True, capture_output=True, timeout=60
        ).stdout

    def start(self, *arguments, env=None):
        name = f"{os.path.basename(_program(arguments))} on {self.name}"
        self.lab.processes.append(
            Process(self.command(*arguments), name=name, env=env, cwd=self.folder)
        )
        return self.lab.processes[-1]

    def sipua(self, *arguments, verbose=True, program=None):
        return self.start(*(program or SIPUA), *arguments, "--json", *["-vv"] * verbose)

    def wait_for_port(self, port, protocol="udp"):
        poll(
            lambda: self.run("ss", "-Hln", f"--{protocol}", f"sport = :{port}"),
            f"port {port} on {self.name}",
        )

    def wait_for_link(self, device):
        """It can lag, and until then some programs see no interface."""
        show = ["ip", "-n", self.namespace, "link", "show", device]
        poll(
            lambda: b"state UP" in subprocess.run(show, capture_output=True).stdout,
            f"{device} on {self.name}",
        )


class Lab:
    def __init__(self, folder):
        self.folder = folder
        self.prefix = f"sipua{os.getpid()}x{next(_labs)}"
        self.hosts, self.processes = [], []
        self._numbers = itertools.count(10)
        self._wan = Host(self, "wan")
        self._wan.configure(
            "link add br0 type bridge mcast_snooping 0",
            "addr add 203.0.113.1/24 dev br0",
            "addr add 2001:db8::1/64 dev br0 nodad",
            "link set br0 up",
        )
        self._wan.run("sysctl", "-qw", "net.ipv4.ip_forward=0", "net.ipv6.conf.all.forwarding=0")

    def host(self, name, nat="none", *, ipv4=True, ipv6=False):
        host = Host(self, name)
        self.connect(host, "eth0", nat, ipv4=ipv4, ipv6=ipv6)
        return host

    def connect(self, host, device, nat="none", *, ipv4=True, ipv6=False, metric=100):
        """Plug a host into the internet, or into a NAT of its own."""
        number = next(self._numbers)
        host.public_ip = f"203.0.113.{number}"
        if nat == "none":
            host.ip, host.gateway, host.ipv6 = host.public_ip, "203.0.113.1", f"2001:db8::{number}"
            self._plug(host, device, self._wan, f"port{number}", "master br0")
        else:
            host.ip, host.gateway = f"10.0.{number}.2", f"10.0.{number}.1"
            self._plug(host, device, self._router(number, nat), "lan")
            self.hosts[-1].configure(f"addr add {host.gateway}/24 dev lan")
        if ipv4:
            host.configure(
                f"addr add {host.ip}/24 dev {device}",
                f"route add default via {host.gateway} metric {metric}",
            )
        if ipv6:
            host.configure(
                f"addr add {host.ipv6}/64 dev {device} nodad", "route add default via 2001:db8::1"
            )

    def impair(self, host, delay, loss):
        """Delay and drop packets, in both directions, where the host's link meets the internet.

        Returns the process that carries them.
        """
        need_files("/dev/net/tun")
        port = f"port{host.public_ip.rpartition('.')[2]}"
        near, far, bridge = f"{port}a", f"{port}b", f"{port}br"
        line = self._wan.start(PYTHON, "-m", "tests.lab.delay_line", near, far, delay, loss)
        line.expect("ready")
        self._wan.configure(
            f"link add {bridge} up type bridge mcast_snooping 0",
            f"link set {port} master {bridge}",
            f"link set {near} master {bridge} up",
            f"link set {far} master br0 up",
        )
        self._wan.wait_for_link(bridge)
        return line

    def drop_from(self, host, match):
        """Drop the packets of a host that an nftables expression matches, unknown to that host."""
        port = f"port{host.public_ip.rpartition('.')[2]}"
        chain = f"type filter hook ingress device {port} priority 0; {match} drop;"
        self._wan.run("nft", f"table netdev lab {{ chain {port} {{ {chain} }}; }}")

    def close(self, log=None):
        """What each program printed goes to `log`, or to pytest, which shows it on failure."""
        for process in reversed(self.processes):
            process.kill()
            print(f"----- {process.name}\n" + process.output[-500_000:], file=log)
        for host in self.hosts:
            subprocess.run(["ip", "netns", "del", host.namespace], check=True)

    def _router(self, number, kind):
        router = Host(self, f"nat{number}")
        self._plug(router, "wan", self._wan, f"port{number}", "master br0")
        router.configure(
            f"addr add 203.0.113.{number}/24 dev wan", "route add default via 203.0.113.1"
        )
        router.run("sysctl", "-qw", "net.ipv4.ip_forward=1")
        blanks = dict.fromkeys(("forward", "prerouting", "remember", "flags"), "")
        router.run("nft", "-f", "-", stdin=_RULES.format_map(blanks | _KINDS[kind]))
        return router

    def _plug(self, host, device, other, its_device, options=""):
        host.configure(
            f"link add {device} type veth peer name {its_device} netns {other.namespace}",
            f"link set {device} up",
        )
        other.configure(f"link set {its_device} {options} up")
        host.wait_for_link(device)
        other.wait_for_link(its_device)
