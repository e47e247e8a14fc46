"""The dialog event package (RFC 4235): a colleague's calls, folded into one busy lamp."""

from typing import Any, NamedTuple

from sipua.events import BusyLamp, LampState
from sipua.signalling.subscriptions.markup import Element, read_document, shown
from sipua.sip.fields import number

MAX_DIALOGS = 64

# Of several calls the lamp shows the first in this order. One that rings can still be picked up.
_PRECEDENCE = ("ringing", "talking", "calling", "held")


class _Row(NamedTuple):
    state: LampState
    peer: str = ""
    peer_name: str = ""
    direction: str = ""


class DialogInfo:
    """The table of a colleague's dialogs, as full and partial documents build it up (§4.3)."""

    kind = BusyLamp
    accept = "application/dialog-info+xml"

    def __init__(self) -> None:
        self._rows: dict[str, _Row] | None = None
        self._version: int | None = None

    @property
    def fields(self) -> dict[str, Any]:
        if not self._rows:
            return {"state": "unknown" if self._rows is None else "idle"}
        row = min(self._rows.values(), key=lambda row: _PRECEDENCE.index(row.state))
        names = {"peer": row.peer or None, "peer_name": row.peer_name}
        return {"state": row.state, **names, "calls": len(self._rows)}

    def read(self, body: bytes, *, asked: bool) -> bool:
        if not body.strip():  # Kamailio sends no document for somebody who has no call.
            self._rows = {}
            return True
        document = read_document(body, "dialog-info")
        version = number(document.attributes.get("version", "").strip().lstrip("0") or "0") or 0
        # The answer to a SUBSCRIBE is the newest, even from a server that counts from 0 again.
        last = version if asked or self._version is None else self._version
        if version < last:
            return False
        self._version = version
        partial = document.attributes.get("state", "").lower() == "partial"
        earlier = self._rows or {}
        self._rows = rows = dict(earlier) if partial else {}
        for place, dialog in enumerate(document.all("dialog")):
            key = dialog.attributes.get("id", f"#{place}")[:256]
            before = earlier.get(key, _Row("idle"))
            row = _row(dialog, before if partial else _Row(before.state))
            if row and (key in rows or len(rows) < MAX_DIALOGS):
                rows[key] = row
            elif partial:  # In a full document, an id may come again for a fork that has ended.
                rows.pop(key, None)
        return not partial or version <= last + 1


def _row(dialog: Element, earlier: _Row) -> _Row | None:
    """Read one dialog, or return None if it is over. What is left out stays as it was (§4.1.6)."""
    direction = dialog.attributes.get("direction", earlier.direction).lower()[:16]
    word = dialog.first("state").word
    silent = any(
        (given.get("pname"), given.get("pvalue", "").lower()) == ("+sip.rendering", "no")
        for given in (parameter.attributes for parameter in dialog.first("local").all("param"))
    )
    state: LampState
    if word == "confirmed":
        state = "held" if silent else "talking"
    elif word not in ("trying", "proceeding", "early"):
        return None
    elif silent and earlier.state in ("talking", "held"):
        state = "held"  # FreeSWITCH calls a held dialog early, so that lamps blink.
    else:
        state = "calling" if direction == "initiator" else "ringing"
    remote = dialog.first("remote")
    identity = remote.first("identity")
    peer = shown(identity.text) or earlier.peer
    peer = peer or shown(remote.first("target").attributes.get("uri", ""))
    name = identity.attributes.get("display") or identity.attributes.get("display-name", "")
    return _Row(
        state, peer, shown(name) or (earlier.peer_name if peer == earlier.peer else ""), direction
    )
