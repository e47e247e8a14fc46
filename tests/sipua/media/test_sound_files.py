"""Sound files as people have them, with the extra "files" and without."""

import os
import random
import struct
import sys

import numpy as np
import pytest
import soundfile

from rtp.resample import Converter
from sipua import AudioError
from sipua.media.files import open_sound
from sipua.media.recording import WaveFile
from tests.audio import frames_with, tone, write_wav

SECONDS = 1.2


@pytest.fixture
def no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)


def save(path, rate=8000, channels=1, kind="WAV", subtype=None):
    samples = np.repeat(tone(440, SECONDS, rate)[:, None] / 32768, channels, axis=1)
    soundfile.write(path, samples, rate, subtype, format=kind)
    return path


def heard(path):
    """As a call at 8 kHz would send it."""
    sound, converter, pcm = open_sound(path), Converter(), b""
    try:
        while block := sound.read(0.5):
            pcm += converter.convert(block, sound.rate, 8000)
    finally:
        sound.close()
    return np.frombuffer(pcm, np.int16)


def is_the_tone(samples):
    level = samples[2000:6000].std() * 2**0.5
    return frames_with(440, samples).sum() >= 50 * SECONDS - 1 and 7600 < level < 8400


@pytest.mark.parametrize("kind", ["WAV", "WAVEX"])
@pytest.mark.parametrize("channels", [1, 2, 6])
@pytest.mark.parametrize(
    "subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"]
)
def test_wav_needs_no_extra_and_reads_as_libsndfile_does(
    tmp_path, no_extra, kind, channels, subtype
):
    path = save(tmp_path / "a.wav", 8000, channels, kind, subtype)
    expected = soundfile.read(path, always_2d=True)[0].mean(axis=1) * 32768

    assert is_the_tone(heard(path)) and np.abs(heard(path) - expected).max() <= 1


@pytest.mark.parametrize("rate", [11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000])
def test_rates(tmp_path, no_extra, rate):
    samples = heard(save(tmp_path / "a.wav", rate, 2))

    assert is_the_tone(samples) and abs(len(samples) - 8000 * SECONDS) <= 1


@pytest.mark.parametrize(
    ("kind", "subtype", "channels"),
    [
        ("FLAC", "PCM_24", 2),
        ("MP3", None, 2),
        ("OGG", "VORBIS", 2),
        ("OGG", "OPUS", 1),
        ("AIFF", None, 2),
        ("AU", "ULAW", 1),
        ("RF64", None, 2),
        ("WAV", "IMA_ADPCM", 1),
        ("WAV", "GSM610", 1),
    ],
)
def test_other_formats_play_or_name_the_extra(tmp_path, monkeypatch, kind, subtype, channels):
    path = save(tmp_path / "misnamed.wav", 8000, channels, kind, subtype)
    assert is_the_tone(heard(path))

    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(AudioError, match=r'pip install "\.\[files\]"'):
        open_sound(path)


@pytest.mark.parametrize(
    ("riff", "data"), [(0, 0), (36, 0), (0xFFFFFFFF, 0xFFFFFFFF), (0x7FFFF024, 0x7FFFF000)]
)
def test_streamed_header(tmp_path, riff, data):
    path = write_wav(tmp_path / "a.wav", tone(440, SECONDS))
    raw = bytearray(path.read_bytes())
    raw[4:8], raw[40:44] = struct.pack("<I", riff), struct.pack("<I", data)
    path.write_bytes(raw)

    assert np.array_equal(heard(path), tone(440, SECONDS))


@pytest.mark.parametrize("seconds", [0, SECONDS])
def test_tags_before_and_after_are_not_played(tmp_path, seconds):
    raw = write_wav(tmp_path / "a.wav", tone(440, seconds)).read_bytes()
    tags = b"LIST\x05\0\0\0INFOx\0"
    body = b"WAVE" + tags + raw[12:] + tags
    (tmp_path / "a.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)

    assert np.array_equal(heard(tmp_path / "a.wav"), tone(440, seconds))


def test_wav_cut_within_a_frame_plays_as_far_as_it_goes(tmp_path):
    path = save(tmp_path / "a.wav", 8000, 2, subtype="PCM_24")
    whole = heard(path)
    os.truncate(path, path.stat().st_size - 6 * 1000 - 1)

    assert np.array_equal(heard(path), whole[:-1001])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda raw: b"", "is empty"),
        (lambda raw: raw[:30], "ends before its audio begins"),
        (lambda raw: raw[:12] + raw[36:], "does not describe the audio"),
        (lambda raw: raw[:22] + bytes(2) + raw[24:], "0 channels"),
        (lambda raw: raw[:24] + bytes(4) + raw[28:], "sample rate of 0 Hz"),
        (lambda raw: b"\0\0\0\x20ftypM4A " + bytes(99), "not a sound file such as WAV"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, change, words):
    path = write_wav(tmp_path / "a.wav", tone(440, 0.1))
    path.write_bytes(change(path.read_bytes()))

    with pytest.raises(AudioError, match=words):
        heard(path)


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [("WAVEX", "FLOAT"), ("WAV", "DOUBLE"), ("FLAC", None), ("OGG", None), ("AIFF", "FLOAT")],
)
def test_damage_is_audio_or_an_audio_error(tmp_path, kind, subtype):
    raw, rng = save(tmp_path / "a", 8000, 2, kind, subtype).read_bytes(), random.Random(1)
    for _ in range(40):
        damaged = bytearray(raw[: rng.randrange(1, len(raw))])
        for _ in range(rng.randrange(4)):
            damaged[rng.randrange(min(200, len(damaged)))] = rng.choice((0, 0x7F, 0xFF))
        (tmp_path / "a").write_bytes(damaged)
        try:
            sound = open_sound(tmp_path / "a")
            try:
                assert len(sound.read(2)) <= 4 * sound.rate
            finally:
                sound.close()
        except AudioError as error:
            assert str(tmp_path / "a") in str(error)


def test_name_in_a_legacy_encoding(tmp_path):
    path = save(tmp_path / "a", kind="FLAC").rename(tmp_path / os.fsdecode(b"gr\xfc\xdfe.flac"))

    assert is_the_tone(heard(path))


def test_a_pipe_holds_nothing_up(tmp_path):
    os.mkfifo(tmp_path / "pipe")

    with pytest.raises(AudioError, match="is a pipe"):
        open_sound(tmp_path / "pipe")
    with pytest.raises(AudioError, match="it is not a file"):
        WaveFile(str(tmp_path / "pipe"), 8000)


def test_extra_whose_library_does_not_load(tmp_path, monkeypatch):
    path = save(tmp_path / "a.flac", kind="FLAC")
    (tmp_path / "soundfile.py").write_text("raise OSError()")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "soundfile", raising=False)

    with pytest.raises(AudioError, match="libsndfile1"):
        open_sound(path)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_disk_that_is_full_from_the_start():
    with pytest.raises(AudioError, match="cannot record to /dev/full: No space left on device"):
        WaveFile("/dev/full", 8000)
