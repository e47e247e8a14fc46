"""`make interop`: calls with linphone, baresip and pjsua. Needs what the lab needs."""

import argparse
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

from tests.interop.calls import PROGRAMS, Call, Verdict, place
from tests.lab.network import Lab

NATS = ("none", "port-restricted", "symmetric")
ALIKE = [(nat, nat) for nat in NATS]
ONE_PUBLIC = [("none", "port-restricted"), ("port-restricted", "none")]
# Without a relay, no agent can join a symmetric NAT to another NAT of these kinds.
WITHOUT_RELAY = [*ALIKE[:2], *ONE_PUBLIC, ("none", "symmetric"), ("symmetric", "none")]
PARTS = {
    "turn": (list(product(NATS, NATS)), {}),
    "strict": (list(product(NATS, NATS)), {"strict": True}),
    "stun": (WITHOUT_RELAY, {"server": "stun"}),
    "sdes": (ALIKE + ONE_PUBLIC, {"encryption": "sdes"}),
    "dtls": (ALIKE + ONE_PUBLIC, {"encryption": "dtls"}),
    "impaired": (ALIKE + ONE_PUBLIC, {"impaired": True}),
    "long": (ALIKE + ONE_PUBLIC, {"seconds": 45}),
}


def calls_of(part, peers):
    pairings, settings = PARTS[part]
    roles = (True, False)
    return [Call(p, role, *nats, **settings) for p, role, nats in product(peers, roles, pairings)]


def run(call, keep):
    """With `keep`, a folder in it gets the logs, captures and recordings of a call that fails."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log.txt"), "w") as log:
        lab = Lab(Path(folder))
        try:
            verdict = place(lab, call)
        except AssertionError as error:
            verdict = Verdict([str(error).splitlines()[0]])
        finally:
            lab.close(log)
        log.flush()
        if keep and verdict.faults:
            name = re.sub(r"\W+", "-", str(call))
            shutil.copytree(folder, keep / name, ignore=_sockets, dirs_exist_ok=True)
    words = "; ".join(verdict.faults) or f"sound after {verdict.first_sound:.1f} s"
    print(f"{'FAIL' if verdict.faults else 'ok':4} {call}: {words}\n", end="", flush=True)
    return not verdict.faults


def _sockets(folder, names):
    return [name for name in names if Path(folder, name).is_socket()]


def main():
    parser = argparse.ArgumentParser(prog="make interop", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--only", default="", help="a pattern that a call's line must match")
    parser.add_argument("--jobs", type=int, default=2 * os.cpu_count(), help="calls at a time")
    parser.add_argument("--keep", type=Path, help="a folder for the evidence of failed calls")
    parser.add_argument("--itself", action="store_true", help="the peer takes our place too")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    peers = [peer for peer, program in PROGRAMS.items() if shutil.which(program)]
    missing = [name for name in ("ip", "nft", "kamailio", "turnserver") if not shutil.which(name)]
    if missing or not peers or os.geteuid():
        sys.exit("This needs root, and the Debian packages that .ci/run lists.")
    calls = [
        (part, replace(call, ours=call.peer) if given.itself else call)
        for part in given.parts or PARTS
        for call in calls_of(part, peers)
        if re.search(given.only, str(call))
    ]
    with ThreadPoolExecutor(given.jobs) as pool:
        outcomes = list(pool.map(lambda item: run(item[1], given.keep), calls))
    table = {}
    for (part, call), good in zip(calls, outcomes, strict=True):
        table.setdefault(part, {peer: [] for peer in peers})[call.peer].append(good)
    print("\n| Part |", " | ".join(peers), "|")
    for part, row in table.items():
        print(f"| {part} |", " | ".join(f"{sum(g)} of {len(g)}" for g in row.values()), "|")
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
