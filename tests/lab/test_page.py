"""The page of `sipua serve`, in Chromium, driven by the mouse and keyboard of its DevTools."""

import itertools
import json
import os
from base64 import b64decode
from contextlib import ExitStack

import pytest

from tests.lab.browsers import CHROMIUM_FLAGS
from tests.lab.needs import need
from tests.lab.process import PYTHON, SIPUA, poll

pytestmark = pytest.mark.peers

TOKEN = "sesame/+=>?"
HOSTILE = "<img src=x onerror=document.title=1>"
CALLER = """
import asyncio, sys
from sipua import UserAgent

async def main():
    async with UserAgent() as agent:
        call = agent.dial(sys.argv[1], caller="sip:mallory@example.org", caller_name=sys.argv[2])
        await call.wait_answered()
        print("answered", flush=True)
        print((await call.wait_ended()).reason)

asyncio.run(main())
"""


class Browser:
    """Its DevTools speak over two pipes, as it is in another network namespace."""

    def __init__(self, host, stack):
        need("chromium", "tr")
        for name in ("commands", "replies"):
            os.mkfifo(host.folder / name)
        flags = [flag for flag in CHROMIUM_FLAGS.split() if "debugging-port" not in flag]
        flags += [
            "--remote-debugging-pipe",
            "--no-sandbox",
            f"--user-data-dir={host.folder}/profile",
        ]
        self.process = host.start(
            "sh", "-c", 'exec chromium "$@" 3<commands 4>replies', "sh", *flags
        )
        self._commands = stack.enter_context((host.folder / "commands").open("wb", 0))
        self._replies = host.start("stdbuf", "-oL", "sh", "-c", r"tr '\0' '\n' <replies")
        self._ids, self._session = itertools.count(1), {}
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)

    def send(self, method, **params):
        number = next(self._ids)
        command = {"id": number, "method": method, "params": params, **self._session}
        self._commands.write(json.dumps(command).encode() + b"\0")
        return json.loads(self._replies.expect(f'^{{"id":{number},', timeout=60))["result"]

    def value(self, expression):
        result = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        return result["result"].get("value")

    def shows(self, selector, text):
        shown = f"document.querySelector('{selector}')?.innerText"
        poll(lambda: text in (self.value(shown) or ""), f"{text!r} in {selector}", interval=0.1)

    def click(self, selector):
        find = f"document.querySelector('{selector}')?.getClientRects()[0]?.toJSON()"
        box = poll(lambda: self.value(find), selector, interval=0.1)
        place = {"x": box["x"] + 5, "y": box["y"] + 5, "button": "left", "clickCount": 1}
        for step in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=step, **place)

    def submit(self, form, text):
        self.click(f"{form} input")
        self.value("document.activeElement.select()")
        self.send("Input.insertText", text=text)
        self.click(f"{form} button")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_page_places_answers_and_ends_calls(lab, stack):
    host = lab.host("desk")
    server = host.start(*SIPUA, "serve", "--json", "-v", env={"SIPUA_TOKEN": TOKEN})
    echo = host.sipua("answer", "--echo", "--listen", "127.0.0.1:5070")
    page = Browser(host, stack)
    assert server.event("ready")["http"] == "http://127.0.0.1:8080"
    echo.event("ready")
    page.send("Page.navigate", url="http://127.0.0.1:8080")
    poll(lambda: page.value("document.title && document.readyState") == "complete", "the page")

    page.submit("#login", "wrong")
    page.shows("#problem", "The token is wrong")
    page.submit("#login", TOKEN)
    page.shows("#status", "Connected")
    page.submit("#dial", "nobody")
    page.shows("#problem", "nobody")
    page.submit("#dial", "sip:echo@127.0.0.1:5070")
    page.shows("#live", "host → host")
    page.click("#live .hold")
    echo.event("held")
    page.shows("#live", "on hold")
    page.click("#live .end")
    assert echo.event("ended")["reason"] == "remote-hangup"
    page.shows("#ended", "hangup")

    caller = host.start(PYTHON, "-c", CALLER, "sip:desk@127.0.0.1", HOSTILE)
    page.shows("#live", HOSTILE)
    page.click("#live .answer")
    caller.expect("answered")
    page.shows("#live", "answered")
    picture = page.send("Page.captureScreenshot")["data"]
    (host.folder / "page.png").write_bytes(b64decode(picture))
    page.click("#live .end")
    caller.expect("remote-hangup")

    downloads = host.folder / "downloads"
    page.send("Page.setDownloadBehavior", behavior="allow", downloadPath=str(downloads))
    page.shows("#ended", HOSTILE)
    page.click("#ended .report")
    (report,) = poll(lambda: list(downloads.glob("call-*.html")), "the report")
    assert "sip:mallory@example.org" in report.read_text()
    assert page.value("[document.title, document.images.length]") == ["sipua", 0]
    assert "Content Security Policy" not in page.process.output
    assert server.stop() == 0
    page.shows("#status", "Not connected")
    assert "sesame" not in server.output and "bearer." not in server.output
