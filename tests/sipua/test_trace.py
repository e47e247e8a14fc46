import tracemalloc

import pytest

import sdp
from sipua.sip.message import Request
from sipua.sip.uri import parse_uri
from sipua.trace import MAX_ENTRIES, MAX_TEXT, Trace

URI = parse_uri("sip:bob@example.org")


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Request("INFO", URI, body=b"%d" % n + b"x" * 60_000),
        lambda n: Request("INFO", URI, [("Subject", str(n) + "x" * 60_000)]),
        lambda n: Request("INFO", URI, [(f"X-{i}", str(n)) for i in range(400)]),
        lambda n: sdp.parse("v=0\n" + f"a={n}{'x' * 200}\n" * 300),
    ],
    ids=["body", "long field", "many fields", "sdp"],
)
def test_large_messages_take_little_memory(make):
    trace, count = Trace("call", lambda: 0.0), MAX_ENTRIES // 10
    tracemalloc.start()
    try:
        for n in range(count):
            trace.add("sip", "received", make(n))
        used = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()

    assert used < 1.5 * count * MAX_TEXT
    assert trace.entries[-1].detail.startswith(("INFO sip:bob@", "v=0"))


def test_no_secret_shows_where_a_message_is_cut():
    trace = Trace("call", lambda: 0.0)
    for padding in range(MAX_TEXT - 100, MAX_TEXT):
        text = "x" * padding + " <sip:bob:hunter2@example.org>" + "x" * 100
        trace.add("sip", text, Request("INFO", URI, body=text.encode()))

    assert not any("hun" in entry.text + entry.detail for entry in trace.entries)
    assert trace.entries[0].detail.endswith("more characters)")
