"""Comparing a run with an earlier one."""

import json
from dataclasses import replace

import pytest

from sipua import UsageError
from sipua.probe.baseline import FORMAT, changes, read_baseline
from sipua.probe.formats import as_json
from sipua.probe.result import Result
from tests.lab.process import CHECKOUT

SAMPLE = CHECKOUT / "tests/surface/probe-1.json"
PASSED = Result(
    "call", "pass", "at port 1", 1.0, facts={"kind": "proxy", "delay": 3, "software": "1"}
)
FAILED = replace(PASSED, outcome="fail", reference="RFC 1")
SKIPPED = replace(PASSED, outcome="skip")


def with_fact(name, value):
    return replace(PASSED, facts=PASSED.facts | {name: value})


@pytest.mark.parametrize(
    ("old", "new", "fails"),
    [
        (PASSED, replace(PASSED, evidence="at port 2", seconds=9), []),
        (FAILED, FAILED, []),
        (PASSED, with_fact("delay", 40), []),
        (PASSED, with_fact("new", "fact"), []),
        (PASSED, with_fact("software", "2"), [False]),
        (FAILED, PASSED, [False]),
        (FAILED, SKIPPED, [False]),
        (SKIPPED, PASSED, [False]),
        (replace(PASSED, name="other"), PASSED, [False]),
        (replace(FAILED, name="other"), FAILED, [True]),
        (PASSED, FAILED, [True]),
        (PASSED, SKIPPED, [True]),
        (SKIPPED, FAILED, [True]),
        (FAILED, replace(FAILED, reference="RFC 2"), [True]),
        (PASSED, with_fact("kind", "B2BUA"), [True]),
    ],
)
def test_what_counts_as_a_change(tmp_path, old, new, fails):
    (tmp_path / "b.json").write_text(as_json([old], None))

    assert [change.fails for change in changes([new], read_baseline(tmp_path / "b.json"))] == fails


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_is_read_and_still_written(tmp_path, encoding):
    (tmp_path / "b.json").write_text(SAMPLE.read_text("utf-8"), encoding, newline="\r\n")

    baseline = read_baseline(tmp_path / "b.json")

    assert baseline["call"].facts["kind"] == "proxy" and baseline["dtls"].outcome == "fail"
    sample, fresh = json.loads(SAMPLE.read_bytes()), json.loads(as_json([FAILED], None))
    assert sample["format"] == FORMAT and sample.keys() <= fresh.keys()
    assert sample["results"][0].keys() <= fresh["results"][0].keys()


def test_the_json_of_the_first_release_is_a_baseline_too(tmp_path):
    old = {"name": "call", "outcome": "fail", "evidence": "", "seconds": 1, "subject": ""}
    (tmp_path / "b.json").write_text(json.dumps({"target": "sip:a@b", "results": [old]}))

    assert changes([FAILED], read_baseline(tmp_path / "b.json")) == []


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", '{"results": [1]}', '{"results": [{"name": "a", "outcome": 1}]}', "[" * 10**5],
    ids=lambda text: text[:20],
)
def test_what_is_no_baseline(tmp_path, text):
    (tmp_path / "b.json").write_text(text)

    with pytest.raises(UsageError, match="is not what"):
        read_baseline(tmp_path / "b.json")


def test_a_later_format_and_a_missing_file_are_named(tmp_path):
    (tmp_path / "b.json").write_text('{"format": 2}')

    with pytest.raises(UsageError, match="format 2"):
        read_baseline(tmp_path / "b.json")
    with pytest.raises(UsageError, match="cannot read"):
        read_baseline(tmp_path / "none.json")
