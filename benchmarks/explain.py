"""How long `sipua explain` takes on a large capture, as a ratio to tshark's VoIP statistics.

    python -m benchmarks.explain [--megabytes 100] [--runs 3]

The status is 1 if a ratio is above the target, or if sipua did not report every call and packet.
"""

import json
import resource
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from heapq import merge
from pathlib import Path
from random import Random

import click

from tests.sim.pcap import pcap, udp

TARGET = 2
TSHARK = ["tshark", "-q", "-z", "sip,stat", "-z", "rtp,streams", "-r"]
SIPUA = [sys.executable, "-m", "sipua", "explain", "--json"]
ETHERNET = bytes.fromhex("020000000001 020000000002 0800")
CALLER, CALLEE = "192.0.2.1", "192.0.2.2"
SIP_BYTES, RTP_BYTES = 2400, 230  # in the file, of a call's messages and of one packet
CALLS_PER_MEGABYTE = {"long calls": 0.2, "short calls": 10}


def call(number: int, packets: int) -> Iterator[tuple[float, bytes]]:
    """The frames of a healthy PCMU call with so many packets each way."""
    start, port = 1.7e9 + number / 10, 10_000 + 2 * (number % 20_000)
    end, sound = start + 1.1 + packets / 50, Random(number).randbytes(160)

    def sip(at: float, sender: str, line: str, cseq: str, sdp: bool = False) -> tuple[float, bytes]:
        body = sdp * (
            f"v=0\r\no=- 1 1 IN IP4 {sender}\r\ns=-\r\nc=IN IP4 {sender}\r\nt=0 0\r\n"
            f"m=audio {port} RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\n"
        )
        text = (
            f"{line}\r\nVia: SIP/2.0/UDP {CALLER};branch=z9hG4bK{number}{cseq[2:]}\r\n"
            f"From: <sip:{number}@{CALLER}>;tag=a\r\n"
            f"To: <sip:9{number}@{CALLEE}>{'' if line.startswith('INVITE') else ';tag=b'}\r\n"
            f"Call-ID: call-{number}\r\nCSeq: {cseq}\r\nContact: <sip:{sender}>\r\n"
            + sdp * "Content-Type: application/sdp\r\n"
            + f"Content-Length: {len(body)}\r\n\r\n{body}"
        )
        to = CALLEE if sender == CALLER else CALLER
        return at, ETHERNET + udp((sender, 5060), (to, 5060), text.encode())[0]

    yield sip(start, CALLER, f"INVITE sip:9{number}@{CALLEE} SIP/2.0", "1 INVITE", sdp=True)
    yield sip(start + 0.1, CALLEE, "SIP/2.0 180 Ringing", "1 INVITE")
    yield sip(start + 1, CALLEE, "SIP/2.0 200 OK", "1 INVITE", sdp=True)
    yield sip(start + 1.01, CALLER, f"ACK sip:{CALLEE} SIP/2.0", "1 ACK")
    ends = (CALLER, port), (CALLEE, port)
    heads = [ETHERNET + udp(*way, bytes(172))[0][:28] for way in (ends, ends[::-1])]
    for n in range(packets):
        for side, head in enumerate(heads):
            rtp = struct.pack("!BxHII", 0x80, n & 0xFFFF, n * 160, 2 * number + side + 1)
            yield start + 1.05 + n / 50, head + rtp + sound
    yield sip(end, CALLER, f"BYE sip:{CALLEE} SIP/2.0", "2 BYE")
    yield sip(end + 0.01, CALLEE, "SIP/2.0 200 OK", "2 BYE")


def timed(command: list[str]) -> tuple[float, float, bytes]:
    """The wall time, CPU time and output of a command."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(command, capture_output=True, check=False)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise click.ClickException(f"{' '.join(command)} failed: {done.stderr.decode()[-500:]}")
    return wall, sum(after[:2]) - sum(before[:2]), done.stdout


def measure(path: Path, calls: int, packets: int, runs: int) -> list[float]:
    """The median wall and CPU time of sipua, and then those of tshark."""
    path.write_bytes(pcap(merge(*(call(n, packets) for n in range(calls))), link=1))
    rows = []
    for _ in range(runs):  # they take turns, so that a slow minute falls on both
        *ours, output = timed([*SIPUA, str(path)])
        *theirs, _ = timed([*TSHARK, str(path)])
        counts = [[flow["packets"] for flow in one["media"]] for one in json.loads(output)["calls"]]
        if counts != [[packets, packets]] * calls:
            raise click.ClickException("sipua did not report every call with all its packets")
        rows.append([*ours, *theirs])
    return [statistics.median(column) for column in zip(*rows, strict=True)]


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option("--megabytes", type=click.IntRange(5, 1000), default=100, help="The file's size.")
@click.option("--runs", type=click.IntRange(1, 99), default=3, help="Give the median of so many.")
def main(megabytes: int, runs: int) -> None:
    """Time sipua explain and tshark on the same files."""
    if not shutil.which("tshark"):
        raise click.ClickException("tshark is not installed")
    print(
        f"| {megabytes} MB of | sipua | tshark | Ratio | Ratio of CPU time |\n" + "| --- " * 5 + "|"
    )
    ratios = []
    for name, density in CALLS_PER_MEGABYTE.items():
        calls = round(megabytes * density)
        packets = (megabytes * 10**6 // calls - SIP_BYTES) // (2 * RTP_BYTES)
        with tempfile.TemporaryDirectory() as folder:
            ours, our_cpu, theirs, their_cpu = measure(Path(folder, "a.pcap"), calls, packets, runs)
        ratios.append(ours / theirs)
        figures = f"{ours:.1f} s | {theirs:.1f} s | {ratios[-1]:.2f} | {our_cpu / their_cpu:.2f}"
        print(f"| {calls:,} {name} | {figures} |", flush=True)
    sys.exit(max(ratios) > TARGET)


if __name__ == "__main__":
    main()
