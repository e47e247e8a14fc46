"""How long audio is away when the caller's address changes and nobody tells it.

Run as root, with the peers of .ci/run: python -m benchmarks.handover
The gap is the longest pause in the RTP that arrives at each side, from packet captures.
"""

import statistics
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from itertools import pairwise
from pathlib import Path

from tests.lab.network import Lab
from tests.lab.phones import Sipua, hear_each_other
from tests.lab.servers import Capture, Provider
from tests.lab.test_networks import change_address

RUNS = 3
CASES = {
    "port-restricted NATs, STUN": ("port-restricted", "stun"),
    "port-restricted NATs, TURN": ("port-restricted", "turn"),
    "symmetric NATs, relayed": ("symmetric", "turn"),
}
# RTP of 160 samples, bare, in TURN's ChannelData, or in its Data indication.
AUDIO = "udp.length == 180 || udp.length == 184 || (stun.type == 0x0017 && udp.length > 210)"


def gap(lab: Lab, nat: str, server: str) -> float:
    provider = Provider(lab)
    options = [*getattr(provider, server), "--codec", "PCMU"]
    alice = Sipua(provider, lab.host("alice", nat), "alice", *options)
    bob = Sipua(provider, lab.host("bob", nat), "bob", *options, pitch=700)
    alice.ready().call(bob.ready())
    alice.hears(bob, 6)  # until unused candidates have been freed
    captures = [Capture(phone.host, "eth0") for phone in (alice, bob)]
    alice.hears(bob)
    change_address(alice.host)
    alice.event("ice.selected", 2)
    hear_each_other(alice, bob)
    arrivals = [
        c.read(f"ip.dst == 10.0.0.0/8 && !icmp && ({AUDIO})", "frame.time_epoch") for c in captures
    ]
    return max(float(b[0]) - float(a[0]) for times in arrivals for a, b in pairwise(times))


def main() -> None:
    for name, case in CASES.items():
        gaps = []
        for _ in range(RUNS):
            with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
                lab = Lab(Path(folder))
                try:
                    gaps.append(1000 * gap(lab, *case))
                finally:
                    lab.close()
        print(f"{name:30}median {statistics.median(gaps):4.0f} ms, worst {max(gaps):4.0f} ms")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
