"""The presence event package (RFC 3856): PIDF (RFC 3863), with the activities of RPID."""

from collections.abc import Iterator
from typing import Any

from sipua.events import Presence
from sipua.signalling.subscriptions.markup import Element, read_document, shown

MAX_ACTIVITIES = 16


class Pidf:
    """A colleague's presence. Each document has the whole of it."""

    kind = Presence
    accept = "application/pidf+xml"

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {"state": "unknown"}

    def read(self, body: bytes, *, asked: bool) -> bool:
        # Kamailio sends no document for somebody who has published nothing.
        document = read_document(body, "presence") if body.strip() else Element("presence")
        devices = list(document.all("tuple"))
        reachable = [device for device in devices if "open" in _statuses(device)]
        state = "open" if reachable else "closed" if "closed" in _statuses(document) else "unknown"
        # What a device that is switched off has left behind must not hide what another says.
        parts = [*document.all("person"), *(reachable or devices)]
        notes = (note for part in parts for note in part.all("note"))
        texts = (shown(note.text) for note in (document.first("note"), *notes))
        activities = dict.fromkeys(name for part in parts for name in _activities(part))
        self.fields = {
            "state": state,
            "activities": tuple(activities)[:MAX_ACTIVITIES],
            "note": next(filter(None, texts), ""),
        }
        return True


def _statuses(element: Element) -> list[str]:
    return [basic.word for basic in element.all("basic")]


def _activities(part: Element) -> Iterator[str]:
    for activities in part.all("activities"):
        # Older versions of Asterisk write the activity as text, such as `ep:busy`.
        names = [activities.word.rpartition(":")[2]]
        names += [c.text if c.name == "other" else c.name for c in activities.children]
        yield from (name for name in map(shown, names) if name not in ("", "note", "unknown"))
