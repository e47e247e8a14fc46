"""Strategies that several tests share."""

import string
from itertools import pairwise

from hypothesis import strategies as st

LETTERS = string.ascii_lowercase + string.digits
_SHARP = (*'\r\n\0\t\x0b\x1b\x85\u2028 "\\<>;,:=@%/é€', "\r\n", "\r\n\r\n", "\r\nEvil: 1")

words = st.text(LETTERS, min_size=1, max_size=8)
hostile = st.lists(st.sampled_from(("a", "1", *_SHARP)), max_size=8).map("".join)
printable = st.text('ab1 "\\<>;,:=@%/é€', max_size=12).map(str.strip)
ports = st.integers(1, 65535)
ips = st.ip_addresses().filter(lambda ip: not getattr(ip, "ipv4_mapped", None)).map(str)
hosts = ips | words.map(lambda word: f"{word}.example")


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


def cut(data, positions):
    edges = [0, *sorted(position % (len(data) + 1) for position in positions), len(data)]
    return [data[a:b] for a, b in pairwise(edges) if a < b]


cuts = st.lists(unsigned(16), max_size=8)
