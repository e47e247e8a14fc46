"""A real file system that fills up in the middle of a call."""

import pytest

from tests.audio import read_wav, seconds_of, tone, write_wav
from tests.lab.process import SIPUA

pytestmark = pytest.mark.peers

ON_A_SMALL_DISK = 'mkdir small && mount -t tmpfs -o size=32k tmpfs small && exec "$@"'


def test_full_disk_ends_the_recording_and_not_the_call(lab):
    host = lab.host("host")
    write_wav(host.folder / "tone.wav", tone(440, 60))
    callee = host.sipua("answer", "--listen", "127.0.0.1:5070", "--play", "tone.wav")
    callee.event("ready")
    options = ("--listen", "127.0.0.1:0", "--codec", "PCMU", "--record", "small/a.wav")
    caller = host.sipua("phone", *options, program=["sh", "-c", ON_A_SMALL_DISK, "sh", *SIPUA])

    caller.type("call sip:bob@127.0.0.1:5070")
    error = caller.event("error")

    assert error["cause"] == "cannot-record"
    assert error["message"] == "cannot record to small/a.wav: No space left on device"
    recording = f"/proc/{caller.pid}/cwd/small/a.wav"  # the mount is in its namespace alone
    assert len(read_wav(recording)[0]) >= 12000 and seconds_of(440, recording) > 0.5
    caller.type("dtmf 5")
    assert callee.event("dtmf")["digit"] == "5"
    caller.type("hangup")
    assert not caller.event("ended")["failed"] and len(caller.events("error")) == 1
