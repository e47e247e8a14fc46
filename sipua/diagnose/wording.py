"""The text that `sipua explain` prints, some of which is in the report too."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from sipua.diagnose.document import KINDS, Entry
from sipua.diagnose.reading.log_times import NO_YEAR
from sipua.diagnose.selection import by_story
from sipua.text import harmless

MAX_IN_FULL = 10  # with more entries of a kind, each gets one line
MAX_STATUSES = 5
_FINDING = "{severity} {code}: {message}"
_MEDIA = "  RTP {from} to {to}: {packets} packets, {lost} lost"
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
        for severity, code, count, statuses in causes_in(document):
            yield f"{count:7} {severity} {code}{statuses and f' ({statuses})'}"
        yield ""
    for kind in KINDS:
        entries = _stories(document[kind]) if kind == "calls" else document[kind]
        if len(entries) <= MAX_IN_FULL:
            for entry in entries:
                yield from (_HEADS[kind].format_map(entry), *_details(entry), "")
            continue
        yield from (line_of(kind, entry) for entry in entries)
        narrow = {"calls": "--call-id", "registrations": "--number"}.get(kind, "--json")
        yield from (f"Use {narrow} to see one in full.", "")
    for remark in document["findings"]:
        yield from _wrapped(_FINDING.format_map(remark))
    unknown = document["packets_not_understood"]
    yield f"Read {document['packets']} packets, of which {unknown} were not understood."


def causes_in(document: Entry) -> list[tuple[str, str, int, str]]:
    """Each severity and code, with how many entries have it: errors first, then the commonest.

    The last item counts the commonest statuses, where those entries were refused.
    """
    outcomes: dict[tuple[str, str], list[str]] = defaultdict(list)
    for entry in (entry for kind in KINDS for entry in document[kind]):
        for cause in dict.fromkeys((f["severity"], f["code"]) for f in entry["findings"]):
            outcomes[cause].append(entry.get("outcome", "")[:3])
    rows = []
    for (severity, code), found in outcomes.items():
        statuses = Counter(filter(str.isdigit, found)).most_common(MAX_STATUSES)
        counted = ", ".join(f"{count} with {status}" for status, count in statuses)
        rows.append((severity, code, len(found), counted))
    return sorted(rows, key=lambda row: (("error", "warning", "note").index(row[0]), -row[2]))


def line_of(kind: str, entry: Entry) -> str:
    """An entry in one line, with the codes of its findings."""
    codes = ", ".join(dict.fromkeys(finding["code"] for finding in entry["findings"]))
    head = _HEADS[kind].format_map(entry)
    return f"{_clock(entry['started'])} {head}: {codes or 'no fault found'}"


def course_of(call: Entry) -> str:
    """When a call began, how it went, and what was agreed."""
    began = "Began before the capture, first seen" if call["began_before_capture"] else "Began"
    parts = [
        f"{began} {_clock(call['started'])} UTC in frame {call['first_frame']}",
        call["ringing"] >= 0.05 and f"rang for {call['ringing']:.1f} s",
        call["talking"] and f"talked for {call['talking']:.1f} s",
        call["hung_up_by"] and f"the {call['hung_up_by']} hung up",
    ]
    secured = f"encrypted ({call['encryption']})" if call["encryption"] else "not encrypted"
    media = f" Agreed on {', '.join(call['codecs'])}, {secured}." if call["codecs"] else ""
    return f"{', '.join(filter(None, parts))}.{media}"


def reach_in_words(entry: Entry) -> str:
    """What was checked and what the capture does not show, as one or two sentences."""
    checked, not_shown = entry.get("checked", ["SIP"]), entry.get("not_shown")
    blind = f" The capture does not show {'; '.join(not_shown)}." if not_shown else ""
    return f"Checked: {', '.join(checked) or 'nothing'}.{blind}"


def relations_of(call: Entry) -> list[str]:
    return [f"{_RELATIONS[to['relation']]}: Call-ID {to['call_id']}" for to in call["related"]]


def _stories(calls: list[Entry]) -> list[Entry]:
    by_id = {call["call_id"]: call for call in calls}
    links = {each: [to["call_id"] for to in call["related"]] for each, call in by_id.items()}
    return [by_id[each] for each in by_story(by_id, links)]


def _details(entry: Entry) -> Iterator[str]:
    is_call = "call_id" in entry
    if is_call:
        pressed = (f" The {side} pressed {keys}." for side, keys in entry["keys"].items() if keys)
        yield from _wrapped(course_of(entry) + "".join(pressed))
    for finding in entry["findings"]:
        yield from _wrapped(_FINDING.format_map(finding))
    if all(finding["severity"] == "note" for finding in entry["findings"]):
        yield from _wrapped(f"Nothing is wrong in what was seen. {reach_in_words(entry)}")
    for flow in entry.get("media", ()):
        jitter = flow["jitter_ms"]  # which is 0 too where no SDP gives the clock rate
        yield _MEDIA.format_map(flow) + (f", jitter up to {jitter} ms" if jitter else "")
    if pairs := entry.get("pairs"):
        worked = sum(pair["fate"] in ("answered", "nominated") for pair in pairs)
        yield f"  ICE: checks worked on {worked} of {len(pairs)} pairs"
    if is_call:
        yield from (f"  {relation}" for relation in relations_of(entry))


def _clock(time: float) -> str:
    try:
        when = datetime.fromtimestamp(time, UTC)
    except (OverflowError, OSError, ValueError):  # a damaged file can have any time
        return f"{time:.0f} s"
    # A log may lack the year, or the whole date.
    date = {1970: "", NO_YEAR: "%b %d "}.get(when.year, "%Y-%m-%d ")
    return when.strftime(f"{date}%H:%M:%S")


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        harmless(text), 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
    )
