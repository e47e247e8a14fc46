"""The bounded record of a call's messages, checks and decisions."""

import logging
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

MAX_ENTRIES = 500

log = logging.getLogger("sipua.trace")


@dataclass(frozen=True, slots=True)
class TraceEntry:
    """`layer` is `sip`, `sdp`, `ice` or `call`."""

    time: float
    layer: str
    text: str
    _subject: object = field(default="", repr=False)

    @property
    def detail(self) -> str:
        """The whole SIP message or SDP, if the entry is about one, without its secrets."""
        return re.sub(r"(?i)(inline:)\S+", r"\1(hidden)", str(self._subject))


class Trace:
    """Keeps the beginning, which says how the call was set up, and the latest entries."""

    def __init__(self, name: str, unix_time: Callable[[], float]) -> None:
        self.findings: dict[str, str] = {}  # the first explanation of each cause
        self._name = name
        self._unix_time = unix_time
        self._first: list[TraceEntry] = []
        self._latest: deque[TraceEntry] = deque(maxlen=MAX_ENTRIES // 2)

    @property
    def entries(self) -> list[TraceEntry]:
        return [*self._first, *self._latest]

    def add(self, layer: str, text: str, subject: object = "") -> None:
        entry = TraceEntry(self._unix_time(), layer, text, subject)
        (self._first if len(self._first) < MAX_ENTRIES // 2 else self._latest).append(entry)
        if log.isEnabledFor(logging.INFO):
            log.info("%s %s: %s", self._name, layer, printable(text))
            if layer == "sip" and subject and log.isEnabledFor(logging.DEBUG):
                log.debug(
                    "%s", "\n".join(f"    {printable(line)}" for line in entry.detail.split("\r\n"))
                )

    def find(self, cause: str, explanation: str) -> None:
        if cause not in self.findings:
            self.findings[cause] = explanation
            self.add("call", f"found {cause}: {explanation}")

    def note(self, layer: str) -> Callable[[str], None]:
        return partial(self.add, layer)


def printable(text: str) -> str:
    """A peer's text, unable to start a new line or to steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "\ufffd" for c in text)
