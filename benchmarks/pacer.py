"""Sends RTP to each port that a growing file lists: python pacer.py FILE SOUND TYPE IP OUR-PORT

sipp's own streams are up to 20 ms late, and leave in bursts. These are spread evenly over the
20 ms, as those of unrelated phones would be. What comes back is left for the kernel to drop.
"""

import itertools
import socket
import struct
import sys
import time
from pathlib import Path

FRAME, SLOTS, SLOT = 160, 20, 0.001
LIFETIME = 120
HEADER = struct.Struct("!BBHII")


def pace(ports: Path, sound: bytes, payload_type: int, ip: str, our_port: int) -> None:
    frames = [sound[at : at + FRAME] for at in range(0, len(sound), FRAME)]
    slots: list[list[tuple[int, tuple[str, int]]]] = [[] for _ in range(SLOTS)]
    with socket.socket(type=socket.SOCK_DGRAM) as sender, ports.open("rb") as answered:
        sender.bind(("", our_port))
        print("ready", flush=True)
        start, rest, numbers = time.monotonic(), b"", itertools.count(1)
        for step in range(round(LIFETIME / SLOT)):
            tick, slot = divmod(step, SLOTS)
            if slot == 0:
                *lines, rest = (rest + answered.read()).split(b"\n")
                for line, ssrc in zip(lines, numbers, strict=False):
                    slots[ssrc % SLOTS].append((ssrc, (ip, int(line))))
            if (wait := start + step * SLOT - time.monotonic()) > 0:
                time.sleep(wait)
            frame = frames[tick % len(frames)]
            for ssrc, address in slots[slot]:
                header = HEADER.pack(0x80, payload_type, tick, tick * FRAME, ssrc)
                sender.sendto(header + frame, address)


if __name__ == "__main__":
    file, sound_file, number, peer, port = sys.argv[1:]
    pace(Path(file), Path(sound_file).read_bytes(), int(number), peer, int(port))
