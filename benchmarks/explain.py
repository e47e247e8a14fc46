"""How long `sipua explain` takes on a large capture, beside tshark's VoIP statistics."""

import json
import re
import resource
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from heapq import merge
from random import Random

from benchmarks.rig import Case, Figures, Settings, VoidError
from tests.sim.pcap import pcap, udp

COMMANDS = {
    "sipua": [sys.executable, "-m", "sipua", "explain", "--json"],
    "tshark": ["tshark", "-q", "-z", "sip,stat", "-z", "rtp,streams", "-r"],
}
SIZE = 100 * 10**6
FILES = {"CPU seconds, 20 calls": 20, "CPU seconds, 1,000 calls": 1000}
ETHERNET = bytes.fromhex("020000000001 020000000002 0800")
CALLER, CALLEE = "192.0.2.1", "192.0.2.2"
SIP_BYTES, RTP_BYTES = 2400, 230  # in the file, of a call's messages and of one packet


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


def timed(command: list[str]) -> tuple[float, bytes]:
    """The CPU time and the output of a command."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, capture_output=True, check=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise VoidError(f"{command[0]} failed\n{done.stderr.decode()}")
    return sum(after[:2]) - sum(before[:2]), done.stdout


def measure(peer: str) -> Figures:
    figures = {}
    for column, calls in FILES.items():
        packets = (SIZE // calls - SIP_BYTES) // (2 * RTP_BYTES)
        with tempfile.NamedTemporaryFile(suffix=".pcap") as file:
            file.write(pcap(merge(*(call(n, packets) for n in range(calls))), link=1))
            file.flush()
            figures[column], output = timed([*COMMANDS[peer], file.name])
        if peer == "sipua":
            found = json.loads(output)["calls"]
            counts = [flow["packets"] for one in found for flow in one["media"]]
        else:
            counts = [int(count) for count in re.findall(rb"g711U +(\d+)", output)]
        if counts != [packets] * 2 * calls:
            raise VoidError(f"{peer} did not report every stream with all its packets")
    return figures


def explain(_settings: Settings) -> Iterator[Case]:
    """A capture of 100 MB"""
    return (Case(peer, peer, partial(measure, peer)) for peer in COMMANDS)
