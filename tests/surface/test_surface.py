"""What is public may grow, and nothing else."""

import difflib
import inspect
import json
import re
import tomllib

import msgspec
import pytest

from sipua import UserAgent, events
from sipua.gateway.switch import Passage
from sipua.server.config import ServerConfig
from sipua.server.records import FORMAT
from tests.lab.process import CHECKOUT
from tests.sipua.server import serving
from tests.surface.listing import FOLDER, PINNED, keys, listing, paths, records
from tests.surface.python import MODULES

stack, agent, serve = serving.stack, serving.agent, serving.serve

LINES = PINNED.read_text().splitlines()


def test_the_surface_is_as_pinned():
    diff = list(difflib.unified_diff(LINES, listing(), "surface.txt", "now", n=0, lineterm=""))

    if diff:
        advice = "A line with - breaks a promise. `python -m tests.surface.listing` pins new ones."
        pytest.fail("\n".join([advice, *diff]), pytrace=False)


def test_no_other_module_looks_public():
    files = [f for top in ("sipua", "sdp", "ice", "rtp") for f in CHECKOUT.glob(f"{top}/**/*.py")]
    listed = [f for f in files if re.search("(?m)^__all__", f.read_text(encoding="utf-8"))]

    modules = {".".join(f.relative_to(CHECKOUT).with_suffix("").parts) for f in listed}
    assert {module.removesuffix(".__init__") for module in modules} == set(MODULES)


def test_the_manual_names_all_of_it():
    """But for the fields of HTTP bodies, which /openapi.json has."""
    manual = "".join(page.read_text(encoding="utf-8") for page in CHECKOUT.glob("docs/*.md"))
    code = " ".join(re.findall(r"(?s)```.*?```|`.*?`", manual))
    known = set(re.findall(r"[\w-]+", code))

    missing = set()
    for line in LINES:
        kind, _, rest = line.partition(" ")
        if kind in ("event", "document"):
            name = rest.rpartition(" ")[2]
        elif kind == "command":
            name = rest.partition(",")[0].split()[:2][-1]
        elif "(*, " in line:
            name = line.partition("(*, ")[2]
        else:
            name = line if "." in kind else rest.removeprefix("sipua_")
        name = re.match(r"[\w.-]+", name)[0].rpartition(".")[2]
        if kind not in ("route", "body") and name not in known | {"__aenter__", "NUMBERS"}:
            missing.add(name)
    assert not missing, " ".join(sorted(missing))


def test_call_takes_what_dial_takes():
    assert inspect.signature(UserAgent.call) == inspect.signature(UserAgent.dial)


def test_a_configuration_with_every_key_loads():
    files = sorted(FOLDER.glob("*.toml"))

    assert all(ServerConfig.load(file) != ServerConfig() for file in files)
    given = {path for file in files for path in paths(tomllib.loads(file.read_text()))}
    assert {re.match(r"key ([\w.]+)", line)[1] for line in keys()} <= given


async def test_records_of_format_1_load_and_are_still_written(serve, agent, tmp_path):
    file, samples = tmp_path / "calls.jsonl", records()
    file.write_bytes((FOLDER / "records-1.jsonl").read_bytes())
    api = await serve({"records.file": str(file)})
    path, _ = await api.call(await agent())
    await api.event("ice.selected")
    await api.service.close()

    *kept, fresh = map(json.loads, file.read_text().splitlines())
    assert kept == samples and fresh["call"] in path
    assert set(paths(samples[0])) <= set(paths(fresh))
    for name, value in samples[0].items():
        assert value is None or type(fresh[name]) is type(value), name
    for sample in samples:
        assert sample["format"] == FORMAT
        ended = msgspec.convert({**sample, "time": sample["ended"]}, events.Ended)
        assert set(paths(ended.to_dict())) >= {p for p in paths(sample) if "stats." in p}
        assert Passage(**sample["gateway"]).number if sample["gateway"] else sample["path"]
