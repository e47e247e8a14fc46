"""Events as lines: for people, or as JSON for programs."""

import json
import os
import sys
import time
from typing import Any, TextIO

from sipua.trace import printable

_WORDING = {
    "ready": "Listening on {listen}",
    "registered": "Registered as {account} for {expires} s",
    "user.registered": "{user} is registered here for {expires} s",
    "incoming": "Call from {caller} to {callee}",
    "ringing": "Ringing",
    "early_media": "Early media ({codec})",
    "answered": "Answered ({codec})",
    "held": "On hold ({by})",
    "resumed": "Resumed ({by})",
    "transferred": "Transferred: now talking to {peer}",
    "ice.selected": "ICE selected {local} -> {remote} (component {component}, {role})",
    "ice.restarted": "ICE restarted ({reason})",
    "ice.failed": "ICE failed ({cause}): {explanation}",
    "ice.mismatch": "{explanation}",
    "ice.dialect": "{explanation}",
    "dtmf": "Key {digit}",
    "message": "Message from {sender}: {text}",
    "voicemail": "Voicemail for {account}: {new} new, {old} old",
}


class Output:
    def __init__(self, as_json: bool, *, name_calls: bool = False) -> None:
        self._as_json = as_json
        self._name_calls = name_calls

    def event(self, fields: dict[str, Any]) -> None:
        if self._as_json:
            _write(sys.stdout, json.dumps(fields))
        elif fields["event"] == "error":
            _write(sys.stderr, printable(f"sipua: {fields['message']}"))
        else:
            name = f"[{fields['call'][:6]}] " if self._name_calls and "call" in fields else ""
            _write(sys.stdout, printable(name + _in_words(fields)))
            for finding in fields.get("findings", ()):
                if finding["explanation"] != fields["explanation"]:  # that is told as a failure
                    _write(sys.stdout, printable("  {cause}: {explanation}".format_map(finding)))

    def say(self, text: str) -> None:
        """For people only. It keeps out of the way of JSON."""
        _write(sys.stderr if self._as_json else sys.stdout, text)

    def failure(self, cause: str, message: str) -> None:
        if self._as_json:
            self.event({"event": "error", "time": time.time(), "cause": cause, "message": message})
        _write(sys.stderr, printable(f"sipua: {message}"))


def _in_words(fields: dict[str, Any]) -> str:
    if fields["event"] != "ended":
        ends = {side: _candidate(**fields[side]) for side in ("local", "remote") if side in fields}
        return _WORDING[fields["event"]].format_map(fields | ends)
    stats = fields["stats"]
    if stats["codec"] is None:
        return f"Ended ({fields['reason']})"
    return (
        f"Ended ({fields['reason']}): {stats['packets_sent']} packets sent, "
        f"{stats['packets_received']} received, {stats['packets_lost']} lost, "
        f"jitter {stats['jitter_ms']} ms"
    )


def _candidate(type: str, address: str, port: int, transport: str) -> str:
    host = f"[{address}]" if ":" in address else address
    return f"{type} {host}:{port}" + ("" if transport == "udp" else f"/{transport}")


def _write(stream: TextIO, line: str) -> None:
    encoding = stream.encoding or "ascii"
    try:
        stream.write(line.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()
    except OSError:  # whoever read it has gone, which is no reason to drop calls
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
