"""The page of `sipua serve` in Chromium, worked by the mouse and keyboard of its DevTools."""

import itertools
import json
import os
from base64 import b64decode

import numpy as np

from tests.audio import tone, write_wav
from tests.lab.browsers import CHROMIUM_FLAGS
from tests.lab.needs import need
from tests.lab.process import poll

TOKEN = "sesame/+=>?"
URL = "http://127.0.0.1:8080"
KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27}
# Runs before the page. It keeps the sockets and microphones that the page opens, and listens to all
# that reaches the speaker. While `spy.offline` is set, no socket can be opened.
SPY = """
window.spy = {sockets: [], tracks: [], faults: []};
addEventListener("securitypolicyviolation", (event) => spy.faults.push(event.violatedDirective));
addEventListener("error", (event) => spy.faults.push(event.message));
addEventListener("unhandledrejection", (event) => spy.faults.push(String(event.reason)));
window.WebSocket = class extends WebSocket {
  constructor(url, protocols) {
    super(url, spy.offline ? [] : protocols); // Without the token, the server refuses it.
    spy.sockets.push(this);
  }
};
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (to) {
  if (this.mediaStream) spy.tracks.push(...this.mediaStream.getTracks());
  if (to instanceof AudioDestinationNode) {
    connect.call(this, spy.ear ??= new AnalyserNode(to.context, {smoothingTimeConstant: 0}));
  }
  return connect.call(this, to);
};
spy.hears = (pitch) => {
  if (!spy.ear) return false;
  const levels = new Float32Array(spy.ear.frequencyBinCount);
  spy.ear.getFloatFrequencyData(levels);
  return levels[Math.round(pitch * spy.ear.fftSize / spy.ear.context.sampleRate)] > -40;
};
"""


class Chromium:
    """Its DevTools speak over two pipes, as it is in another network namespace."""

    def __init__(self, host, stack, *flags, env=None):
        need("chromium", "tr")
        for name in ("commands", "replies"):
            os.mkfifo(host.folder / name)
        usual = [flag for flag in CHROMIUM_FLAGS.split() if "debugging-port" not in flag]
        usual = [flag for flag in usual if "autoplay" not in flag]
        usual += ["--remote-debugging-pipe", "--no-sandbox", f"--user-data-dir={host.folder}/user"]
        script = 'exec chromium "$@" 3<commands 4>replies'
        self.host = host
        self.process = host.start("sh", "-c", script, "sh", *usual, *flags, env=env)
        self._commands = stack.enter_context((host.folder / "commands").open("wb", 0))
        self._replies = host.start("stdbuf", "-oL", "sh", "-c", r"tr '\0' '\n' <replies")
        self._ids, self._session = itertools.count(1), {}
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        self.send("Page.enable")
        self.resize(1000, 900)

    def send(self, method, **params):
        number = self._post(method, **params)
        reply = json.loads(self._replies.expect(f'^{{"id":{number},', timeout=60))
        assert "result" in reply or method == "Runtime.evaluate", reply
        return reply.get("result")

    def _post(self, method, **params):
        number = next(self._ids)
        command = {"id": number, "method": method, "params": params, **self._session}
        self._commands.write(json.dumps(command).encode() + b"\0")
        return number

    def value(self, expression):
        result = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        return result and result["result"].get("value")  # There is none between two pages.

    def until(self, expression):
        return poll(lambda: self.value(expression), expression, 30, 0.1)

    def open(self, url, *, asks=False):
        """With `asks`, the present page must ask whether to leave it."""
        self.value("window.old = true")
        if asks:
            self._post("Page.navigate", url=url)
            self._replies.expect("javascriptDialogOpening")
            self.send("Page.handleJavaScriptDialog", accept=True)
        else:
            self.send("Page.navigate", url=url)
        self.until("!window.old && document.readyState === 'complete'")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)

    def text(self, selector):
        return self.value(f"{_visible(selector)}.map((e) => e.innerText).join('\\n')")

    def shows(self, selector, text):
        try:
            poll(lambda: text in self.text(selector), f"{text!r} in {selector}", 30, 0.1)
        except AssertionError as error:
            raise AssertionError(f"{error}. The page says:\n{self.text('body')}") from None

    def click(self, selector):
        self.until(f"{_visible(selector)}.some((e) => !e.scrollIntoViewIfNeeded())")
        box = self.value(f"{_visible(selector)}[0].getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + 8, "y": box["y"] + 8, "button": "left", "clickCount": 1}
        for step in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=step, **place)

    def fill(self, selector, text):
        self.click(selector)
        self.value("document.activeElement.select()")
        self.send("Input.insertText", text=text)

    def press(self, *keys):
        for key in keys:
            text = {"Enter": "\r"}.get(key, key if len(key) == 1 else "")
            which = {"key": key, "windowsVirtualKeyCode": KEY_CODES.get(key, 0)}
            self.send("Input.dispatchKeyEvent", type="keyDown", text=text, **which)
            self.send("Input.dispatchKeyEvent", type="keyUp", **which)

    def tab_to(self, selector):
        """Press Tab until that control has the focus, and see that this shows."""
        self.until(f"{_visible(selector)}.length")
        for _ in range(80):
            if self.value(f"document.activeElement.matches({json.dumps(selector)})"):
                assert self.value("getComputedStyle(document.activeElement).outlineStyle") != "none"
                return
            self.press("Tab")
        raise AssertionError(f"Tab does not reach {selector}")

    def photograph(self, name):
        """Into the host's folder, light and dark."""
        for scheme in ("dark", "light"):
            features = [{"name": "prefers-color-scheme", "value": scheme}]
            self.send("Emulation.setEmulatedMedia", features=features)
            picture = self.send("Page.captureScreenshot")["data"]
            (self.host.folder / f"{name}-{scheme}.png").write_bytes(b64decode(picture))


class Softphone(Chromium):
    """A person at the page, who is heard and hears as the `phones` are and do."""

    user, pitch = "the page", 440

    def __init__(self, host, stack, *flags, env=None):
        super().__init__(host, stack, *flags, env=env)
        self.send("Page.addScriptToEvaluateOnNewDocument", source=SPY)

    @classmethod
    def with_voice(cls, host, stack, permission="--use-fake-ui-for-media-stream"):
        """Its microphone hears beeps, as noise suppression would remove a steady tone."""
        beep = np.concatenate([tone(cls.pitch, 0.25, 48000), np.zeros(12000, np.int16)])
        voice = write_wav(host.folder / "voice.wav", np.tile(beep, 4), 48000)
        fake = "--use-fake-device-for-media-stream", f"--use-file-for-fake-audio-capture={voice}"
        return cls(host, stack, permission, *fake)

    def sign_in(self, url=URL):
        self.open(url)
        self.submit("#token", TOKEN)
        self.shows("#status", "Connected")

    def submit(self, field, text):
        self.fill(field, text)
        self.press("Enter")

    def card(self, name):
        """The selector of the one call's card that has this name."""
        cards = _visible(f"#calls > [aria-label={json.dumps(name)}]")
        call = self.until(f"{cards}.length === 1 && {cards}[0].dataset.id")
        return f'#calls > [data-id="{call}"]'

    def hears(self, *others):
        """Wait until the speaker plays all their tones at once, five times in a row."""
        return self._listen(" && ".join(f"spy.hears({other.pitch})" for other in others))

    def stops_hearing(self, other):
        return self._listen(f"!spy.hears({other.pitch})")

    def _listen(self, condition):
        found = []

        def steady():
            found.append(self.value(condition))
            return found[-5:] == [True] * 5

        return poll(steady, condition, 30, 0.1)


def _visible(selector):
    everything = f"[...document.querySelectorAll({json.dumps(selector)})]"
    return f"{everything}.filter((e) => e.checkVisibility())"
