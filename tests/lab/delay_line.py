"""A slow and lossy cable: `python -m tests.lab.delay_line TAP TAP SECONDS LOSS`.

It joins two tap devices, as not every kernel has netem. Only IP packets are lost: a lost ARP
request would cost a second of everything.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from random import Random

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
ARP = b"\x08\x06"


def open_tap(name):
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    return tap


def carry(one, other, delay, loss):
    rng, on_the_way = Random(1), deque()
    while True:
        wait = max(0, on_the_way[0][0] - time.monotonic()) if on_the_way else None
        for tap in select.select([one, other], [], [], wait)[0]:
            frame = os.read(tap, 65536)
            if frame[12:14] == ARP or rng.random() >= loss:
                on_the_way.append((time.monotonic() + delay, other if tap == one else one, frame))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            _, tap, frame = on_the_way.popleft()
            try:
                os.write(tap, frame)
            except OSError:
                continue  # the device is not up yet


if __name__ == "__main__":
    taps = open_tap(sys.argv[1]), open_tap(sys.argv[2])
    print("ready", flush=True)
    carry(*taps, float(sys.argv[3]), float(sys.argv[4]))
