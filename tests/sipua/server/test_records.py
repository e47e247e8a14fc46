"""Call records, and the server's configuration."""

import dataclasses
import json
import os
import re

import pytest

from sipua import ConfigError
from sipua.server.config import ServerConfig
from sipua.server.records import CallRecords
from tests.lab.process import CHECKOUT
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve

MANUAL = (CHECKOUT / "docs/service.md").read_text()
WHOLE = b'{"format": 1}\n'


async def test_record_has_the_fields_of_the_manual_and_survives_rotation(serve, agent, tmp_path):
    file, bob = tmp_path / "calls.jsonl", await agent()
    api = await serve({"records.file": str(file)})
    file.rename(tmp_path / "calls.1")
    path, _ = await api.call(bob)
    await api("POST /calls", {"target": f"sip:busy@{bob.listen}"}, status=201)
    await (await anext(bob.incoming())).reject(486, q850=17)
    await api.event("ended")

    await api.service.close()

    busy, answered = map(json.loads, file.read_text().splitlines())
    assert (busy["reason"], busy["q850"], busy["answered"], busy["duration"]) == (
        "busy",
        17,
        None,
        0,
    )
    assert (answered["call"], answered["callee"]) == (path[7:], f"sip:bob@{bob.listen}")
    assert answered["started"] <= answered["answered"] <= answered["ended"]
    assert answered["gateway"] is None
    assert [name for name in busy if f"`{name}`" not in MANUAL] == []


@pytest.mark.parametrize(
    ("tail", "kept"),
    [
        (b"", b""),
        (b'{"form', b""),
        (b'{"format": 1, "call": "a\0\0\0', b""),
        (b"\0\0\0", b""),
        (WHOLE[:-1], WHOLE),
        (b"not ours", b"not ours\n"),
    ],
)
def test_torn_last_line_is_repaired(tmp_path, tail, kept):
    file = tmp_path / "calls.jsonl"
    file.write_bytes(WHOLE + tail)

    CallRecords(str(file), print)

    assert file.read_bytes() == WHOLE + kept


async def test_full_disk_is_an_event_and_leaves_no_half_line(serve, agent, tmp_path, monkeypatch):
    file, bob = tmp_path / "calls.jsonl", await agent()
    api = await serve({"records.file": str(file)})
    (lost, _), (kept, _) = await api.call(bob), await api.call(bob)
    write = os.write

    def write_until_full(descriptor, data):
        if file.stat().st_size:
            raise OSError(28, "No space left on device")
        return write(descriptor, data[:50])

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", write_until_full)
        await api(f"DELETE {lost}")
        error = await api.event("error")

    assert (error["cause"], error["call"], file.read_bytes()) == ("record-lost", lost[7:], b"")
    assert "No space left" in error["message"]
    assert (await api(f"GET {kept}"))["state"] == "answered"
    await api.service.close()
    assert json.loads(file.read_text())["call"] == kept[7:]


def test_configurations_that_are_shown_load(tmp_path):
    shown = "".join(re.findall(r"(?s)```toml\n(.*?)```", MANUAL))
    (tmp_path / "shown.toml").write_text(shown)

    for path in (tmp_path / "shown.toml", CHECKOUT / "configs/serve.toml"):
        config = ServerConfig.load(path, {"http.token": "sesame"})
        assert config.http.address == ("127.0.0.1", 8080)
        assert config.http.files == str(path.with_name("sounds"))
        assert config.records.file == str(path.with_name("calls.jsonl"))
    assert "sesame" not in repr(config)
    for table in ("http", "media_streams", "records", "state", "drain"):
        keys = [f"`{table}.{key.name}`" for key in dataclasses.fields(getattr(config, table))]
        assert [key for key in keys if key not in MANUAL] == []


@pytest.mark.parametrize(
    "setting",
    [
        "http.listen=example.org:80",
        "http.listen=99999",
        "http.token=two words",
        "http.hosts=https://example.org",
        "http.origins=*",
        "http.origins=https://example.org/",
        "http.max_lag=nan",
        "http.keep_ended=-1",
        "drain.timeout=-1",
    ],
)
def test_bad_setting_is_named(setting):
    key, value = setting.split("=")
    with pytest.raises(ConfigError, match=key.replace(".", ".*")):
        ServerConfig.load(overrides={key: value})


def test_port_alone_is_on_loopback():
    assert ServerConfig.load(overrides={"http.listen": ":81"}).http.address == ("127.0.0.1", 81)
