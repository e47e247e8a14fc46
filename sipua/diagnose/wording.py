"""The text that `sipua explain` prints."""

import textwrap
from collections.abc import Iterator
from datetime import UTC, datetime

from sipua.diagnose.document import KINDS, Entry, causes_in, reach_in_words
from sipua.text import harmless

MAX_IN_FULL = 10  # with more entries of a kind, each gets one line
_MEDIA = "  RTP {from} to {to}: {packets} packets, {lost} lost, jitter up to {jitter_ms} ms"
_HEADS = {
    "calls": "{caller} to {callee}: {outcome}, {duration:.1f} s (Call-ID {call_id})",
    "registrations": "Registration of {user} from {host} at {registrar}: {outcome}",
    "streams": "Media without SIP, from {caller} (as caller) to {callee}: {duration:.1f} s",
}
_RELATIONS = {"leg": "Its other leg", "transfer": "Joined to it by a transfer"}


def lines_of(document: Entry) -> Iterator[str]:
    """A summary by cause if there are several entries, then each entry, then the file's remarks."""
    counts = ", ".join(f"{len(document[kind])} {kind[:-1]}(s)" for kind in KINDS if document[kind])
    if sum(len(document[kind]) for kind in KINDS) > 1:
        yield counts
        yield from (f"{n:7} {severity} {code}" for severity, code, n in causes_in(document))
        yield ""
    for kind in KINDS:
        brief = len(document[kind]) > MAX_IN_FULL
        for entry in document[kind]:
            head = _HEADS[kind].format_map(entry)
            if brief:
                codes = ", ".join(dict.fromkeys(f["code"] for f in entry["findings"]))
                yield f"{_clock(entry['started'])} {head}: {codes or 'no fault found'}"
            else:
                yield from (head, *_details(entry), "")
        if brief:
            narrow = {"calls": "--call-id", "registrations": "--number"}.get(kind, "--json")
            yield from (f"Use {narrow} to see one in full.", "")
    for remark in document["findings"]:
        yield from _wrapped("{severity} {code}: {message}".format_map(remark))
    unknown = document["packets_not_understood"]
    yield f"Read {document['packets']} packets, of which {unknown} were not understood."


def _details(entry: Entry) -> Iterator[str]:
    if "call_id" in entry:
        yield from _wrapped(_course(entry))
    for finding in entry["findings"]:
        yield from _wrapped("{severity} {code}: {message}".format_map(finding))
    if all(finding["severity"] == "note" for finding in entry["findings"]):
        reach = reach_in_words(entry.get("checked", ["SIP"]), entry.get("not_shown", []))
        yield from _wrapped(f"Nothing is wrong in what was seen. {reach}")
    yield from (_MEDIA.format_map(flow) for flow in entry.get("media", ()))
    if pairs := entry.get("pairs"):
        worked = sum(pair["fate"] in ("answered", "nominated") for pair in pairs)
        yield f"  ICE: checks worked on {worked} of {len(pairs)} pairs"
    for link in entry.get("related", ()):
        yield f"  {_RELATIONS[link['relation']]}: Call-ID {link['call_id']}"


def _course(call: Entry) -> str:
    began = "Began before the capture, first seen" if call["began_before_capture"] else "Began"
    parts = [
        f"{began} {_clock(call['started'])} UTC in frame {call['first_frame']}",
        call["ringing"] and f"rang for {call['ringing']:.1f} s",
        call["talking"] and f"talked for {call['talking']:.1f} s",
        call["hung_up_by"] and f"the {call['hung_up_by']} hung up",
    ]
    keys = f"keys by {call['encryption']}" if call["encryption"] else "no keys in the SDP"
    media = f" Agreed on {', '.join(call['codecs'])}, with {keys}." if call["codecs"] else ""
    return f"{', '.join(filter(None, parts))}.{media}"


def _clock(time: float) -> str:
    try:
        return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
    except (OverflowError, OSError, ValueError):  # a damaged file can have any time
        return f"{time:.0f} s"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(harmless(text), 100, initial_indent="  ", subsequent_indent="    ")
