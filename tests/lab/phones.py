"""sipua, baresip, linphone and pjsua behind one interface: each plays its own tone and records."""

from pathlib import Path

import numpy as np

from tests.audio import frames_with, tone, write_wav
from tests.lab.needs import need, need_files
from tests.lab.process import poll
from tests.lab.servers import PASSWORD, TURN_PASSWORD, TURN_USER

WAV_HEADER = 44
BARESIP_MODULES = "/usr/lib/baresip/modules"
PJSUA_PCMU = (
    *("--null-audio", "--auto-answer=200", "--no-vad", "--no-tones", "--no-tcp", "--ec-tail=0"),
    *("--clock-rate=8000", "--dis-codec=*", "--add-codec=PCMU"),
    *("--log-level=3", "--app-log-level=3"),
)


class Phone:
    share = 0.6  # of what it hears, for a tone to count. In a conference it must be less.

    def __init__(self, provider, host, user, pitch, rate=8000, channels=1):
        self.provider, self.host, self.user, self.pitch = provider, host, user, pitch
        self.uri = f"sip:{user}@{provider.ip}"
        samples = np.repeat(tone(pitch, 90, rate), channels)
        self.tone_file = write_wav(host.folder / f"{user}-tone.wav", samples, rate, channels)

    def recordings(self):
        return sorted(self.host.folder.glob(f"{self.user}-heard*.wav"), key=lambda p: len(p.name))

    def heard(self, other, start=0):
        """For each 20 ms of the recording so far, whether it holds the other's tone."""
        frames = [np.zeros(0, bool)]
        for path in self.recordings():
            data = path.read_bytes()  # its header may not count the samples yet
            if len(data) > WAV_HEADER:
                # linphone leaves the header blank until the end. It talks Opus with us.
                channels = int.from_bytes(data[22:24], "little") or 1
                rate = int.from_bytes(data[24:28], "little") or 48000
                samples = np.frombuffer(data, np.int16, (len(data) - WAV_HEADER) // 2, WAV_HEADER)
                frames.append(frames_with(other.pitch, samples[::channels], rate, self.share))
        return np.concatenate(frames)[start:]

    def hears(self, other, seconds=1.0, timeout=30):
        """Wait until that much more of the other's tone is in the recording."""
        start = len(self.heard(other))
        what = f"{self.user} to hear {other.user}"
        return poll(lambda: self.heard(other, start).sum() >= 50 * seconds, what, timeout, 0.2)

    def stops_hearing(self, other):
        """Wait until no more of the tone is recorded. Some phones record nothing on hold."""
        counts = [-1]

        def quiet():
            counts.append(self.heard(other).sum())
            return counts[-1] == counts[-2]

        return poll(quiet, f"{self.user} to stop hearing {other.user}", interval=1.5)


def hear_each_other(one, other):
    return one.hears(other) and other.hears(one)


class Sipua(Phone):
    def __init__(self, provider, host, user, *options, pitch=440, transport=None, **how):
        super().__init__(provider, host, user, pitch)
        files = ["--play", self.tone_file, "--record", f"{user}-heard.wav"]
        self.process = host.sipua(
            "phone",
            "--auto-answer",
            *provider.account(user, transport),
            *files,
            *options,
            **how,
        )
        self.event, self.events, self.type = (
            self.process.event,
            self.process.events,
            self.process.type,
        )

    def ready(self):
        self.event("registered")
        return self

    def call(self, other):
        self.type(f"call {other.user}")

    def hang_up(self):
        self.type("hangup")

    def hold(self):
        self.type("hold")

    def resume(self):
        self.type("resume")

    def transfer(self, other):
        self.type(f"transfer {other.user}")


class Baresip(Phone):
    def __init__(
        self,
        provider,
        host,
        user,
        *,
        pitch=700,
        server="stun",
        codec="PCMU",
        encryption=None,
        rtcp_mux=False,
        answer="auto",
        publish=False,
        expires=3600,
        extra=(),
    ):
        rate, channels = {"G722": (16000, 1), "opus": (48000, 2)}.get(codec, (8000, 1))
        super().__init__(provider, host, user, pitch, rate, channels)
        self._answered = 0
        self.folder = folder = host.folder / user
        folder.mkdir()
        modules = ["stdio", "aufile", "aubridge", "sndfile"]
        modules += [{"G722": "g722", "opus": "opus"}.get(codec, "g711")]
        modules += ["stun", "turn", "ice"] if server else []
        modules += ["dtls_srtp" if encryption == "dtls_srtp" else "srtp"] if encryption else []
        need("baresip")
        # It runs on without a module that it cannot find.
        need_files(*(f"{BARESIP_MODULES}/{name}.so" for name in (*modules, "account", "menu")))
        settings = [
            f"module_path {BARESIP_MODULES}",
            f"audio_source aufile,{self.tone_file}",
            "audio_player aubridge,speaker",
            "audio_alert aubridge,bell",
            f"snd_path {folder}",
            f"rtcp_mux {'yes' if rtcp_mux else 'no'}",
            *(f"module {name}.so" for name in modules),
            "module_tmp account.so",
            "module_app menu.so",
            *["module_app contact.so", "module_app presence.so"] * publish,
            *extra,
        ]
        (folder / "config").write_text("\n".join(settings) + "\n")
        account = f"<{self.uri}>;auth_pass={PASSWORD};answermode={answer}"
        account += f";audio_codecs={codec}/{rate}/{channels};regint={expires}"
        if publish:
            account += ";pubint=600"
        if server:
            account += f';medianat=ice;stunserver="{server}:{provider.ip}:3478"'
        if server == "turn":
            account += f";stunuser={TURN_USER};stunpass={TURN_PASSWORD}"
        if encryption:
            account += f";mediaenc={encryption}"
        (folder / "accounts").write_text(account + "\n")
        self.process = host.start("stdbuf", "-oL", "baresip", "-4", "-f", folder)

    def ready(self):
        self.process.expect(r"200 OK.*binding")
        return self

    def recordings(self):
        return sorted(self.folder.glob("dump-*-dec.wav"))

    def call(self, other):
        self.process.type(f"/dial {other.uri}")

    def answer(self):
        self._answered += 1
        self.process.expect("Incoming call from", self._answered)
        self.process.type("/accept")

    def hang_up(self):
        self.process.type("/hangup")

    def hold(self):
        self.process.type("/hold")

    def resume(self):
        self.process.type("/resume")

    def transfer(self, other):
        self.process.type(f"/transfer {other.uri}")


class Linphone(Phone):
    def __init__(
        self, provider, host, user, *, pitch=700, server="stun", encryption="none", disable=()
    ):
        super().__init__(provider, host, user, pitch)
        self.folder = folder = host.folder / user
        Path(folder, ".local/share/linphone").mkdir(parents=True)
        policy = "nat_policy_ref=lab"
        sections = {
            "sip": [
                "sip_port=5070",
                "sip_tcp_port=0",
                "default_proxy=0",
                "use_ipv6=0",
                f"media_encryption={encryption}",
            ],
            "net": [policy],
            "sound": ["echocancellation=0"],
            "nat_policy_0": [
                "ref=lab",
                f"protocols=stun,ice{',turn' if server == 'turn' else ''}",
                f"stun_server={provider.ip}",
                f"stun_server_username={TURN_USER}",
                "turn_enable_udp=1",
            ],
            "auth_info_0": [f"username={user}", f"passwd={PASSWORD}"],
            "auth_info_1": [f"username={TURN_USER}", f"passwd={TURN_PASSWORD}"],
            "proxy_0": [
                f"reg_proxy=<sip:{provider.ip};transport=udp>",
                f"reg_identity={self.uri}",
                "reg_sendregister=1",
                "publish=0",
                policy,
            ],
        }
        rates = [(name, rate) for name in disable for rate in (8000, 16000, 32000, 48000)]
        for number, (name, rate) in enumerate(rates):
            codec = [f"mime={name}", f"rate={rate}", f"channels={2 if name == 'opus' else 1}"]
            sections[f"audio_codec_{number}"] = [*codec, "enabled=0"]
        text = "".join(f"[{name}]\n" + "\n".join(lines) + "\n" for name, lines in sections.items())
        (folder / "rc").write_text(text)
        self.process = host.start(
            "stdbuf", "-oL", "linphonec", "-a", "-c", folder / "rc", env={"HOME": str(folder)}
        )
        self.process.type(
            "soundcard use files", f"play {self.tone_file}", f"record {folder / 'heard.wav'}"
        )

    def ready(self):
        self.provider.wait_for(self.user)
        return self

    def recordings(self):
        return list(self.folder.glob("heard.wav"))

    def call(self, other):
        self.process.type(f"call {other.uri}")

    def hang_up(self):
        self.process.type("terminate")

    def hold(self):
        self.process.type("pause")
        self.process.expect("is now paused")

    def resume(self):
        self.process.type("resume")

    def transfer(self, other):
        self.process.type(f"transfer {other.uri}")


class Pjsua(Phone):
    """Debian has no pjsua, so it is used only where it is found on the PATH."""

    def __init__(self, provider, host, user, *options, pitch=700, server="turn", encryption=None):
        super().__init__(provider, host, user, pitch)
        turn = ["--use-turn", f"--turn-srv={provider.ip}:3478"]
        turn += [f"--turn-user={TURN_USER}", f"--turn-passwd={TURN_PASSWORD}"]
        srtp = ["--use-srtp=2", "--srtp-secure=0", f"--srtp-keying={int(encryption == 'dtls')}"]
        self.process = host.start(
            *("stdbuf", "-oL", "pjsua", *PJSUA_PCMU),
            *(f"--id={self.uri}", f"--registrar=sip:{provider.ip}", "--realm=*"),
            *(f"--username={user}", f"--password={PASSWORD}"),
            *(f"--play-file={self.tone_file}", "--auto-play"),
            *(f"--rec-file={user}-heard.wav", "--auto-rec"),
            *("--use-ice", f"--stun-srv={provider.ip}"),
            *(turn if server == "turn" else ()),
            *(srtp if encryption else ()),
            *options,
        )

    def ready(self):
        self.process.expect("registration success")
        return self

    def call(self, other):
        self.process.type("m", other.uri)

    def hang_up(self):
        self.process.type("h")
