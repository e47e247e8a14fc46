"""Comparing a run with an earlier one, which `--json` has printed."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from sipua.errors import UsageError
from sipua.probe.result import Outcome, Result
from sipua.text import harmless

FORMAT = 1
MAX_SIZE = 20 * 2**20


@dataclass(frozen=True)
class Change:
    """A difference from the baseline in the check with this title. Only some make the run fail."""

    check: str
    words: str
    fails: bool


def read_baseline(path: Path) -> dict[str, Result]:
    """The results of an earlier run, by title. Raises UsageError."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_SIZE:
        raise UsageError(f"{path} is larger than {MAX_SIZE // 2**20} MiB, and no baseline")
    try:
        document = json.loads(data)  # This also reads the UTF-16 that PowerShell's `>` writes.
        version = document.get("format", FORMAT)  # The first release wrote none.
        results = list(map(_result, document["results"])) if version == FORMAT else None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise UsageError(f"{path} is not what `sipua probe --json` prints") from None
    if results is None:
        raise UsageError(f"{path} has format {harmless(str(version))}, and we read only {FORMAT}")
    return {result.title: result for result in results}


def _result(fields: dict[str, Any]) -> Result:
    if fields["outcome"] not in get_args(Outcome):
        raise ValueError("no outcome")
    subject, reference = (str(fields.get(key, "")) for key in ("subject", "reference"))
    facts = dict(fields.get("facts", {}))
    return Result(str(fields["name"]), fields["outcome"], "", 0, subject, reference, facts)


def missing(results: Sequence[Result], baseline: dict[str, Result]) -> list[Result]:
    """A skip for each check that passed in the baseline, and has no result in a whole run."""
    names = {result.name for result in results}
    words = "it has not run: the baseline was made with other options or scenarios"
    return [
        Result(harmless(old.name), "skip", words, 0.0, harmless(old.subject))
        for old in baseline.values()
        if old.outcome == "pass" and old.name not in names
    ]


def changes(results: Sequence[Result], baseline: dict[str, Result]) -> list[Change]:
    """What differs in the checks that have run now."""
    return [
        Change(result.title, harmless(words), fails)
        for result in results
        for words, fails in _differences(baseline.get(result.title), result)
    ]


def _differences(old: Result | None, new: Result) -> Iterator[tuple[str, bool]]:
    if old is None:
        yield f"is new, and its result is {new.outcome}", new.outcome == "fail"
        return
    if old.outcome != new.outcome:
        worse = new.outcome == "fail" or old.outcome == "pass"
        yield f"was {old.outcome}, and is {new.outcome}", worse
    elif old.reference and new.reference and old.reference != new.reference:
        yield f"broke {old.reference}, and now breaks {new.reference}", True
    for name, before in old.facts.items():
        now = new.facts.get(name)
        if isinstance(before, str) and now is not None and now != before:
            # An upgrade is what a baseline is for, so a new version alone is no failure.
            yield f"{name} was {before!r}, and is {now!r}", name != "software"
