"""Chromium and Firefox, headless, with the phone of browser.html. Its console is their output."""

import json
import os
import shutil
import sys
from pathlib import Path
from urllib.parse import urlencode

from tests.lab.needs import cannot
from tests.lab.process import PYTHON

JSSIP = Path(sys.prefix, "web/jssip.js")
CHROMIUM_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run
--disable-background-networking --disable-component-update --disable-sync --enable-logging=stderr
--remote-debugging-port=0 --autoplay-policy=no-user-gesture-required
--disable-features=LocalNetworkAccessChecks"""
FIREFOX_PREFERENCES = {
    "devtools.console.stdout.content": True,
    "media.autoplay.default": 0,
    "media.cubeb.force_mock_context": True,  # without a sound card, no AudioContext would run
    # What it would do at a first start, or ask of the internet.
    "app.normandy.enabled": False,
    "browser.aboutwelcome.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.region.network.url": "",
    "datareporting.policy.dataSubmissionEnabled": False,
    "dom.push.connection.enabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
}


def chromium(host, url):
    flags = [
        *CHROMIUM_FLAGS.split(),
        f"--user-data-dir={host.folder}/profile",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    return host.start("chromium", *flags, url)


def firefox(host, url):
    profile = host.folder / "profile"
    profile.mkdir()
    lines = (f'user_pref("{k}", {json.dumps(v)});\n' for k, v in FIREFOX_PREFERENCES.items())
    (profile / "user.js").write_text("".join(lines))
    options = "--headless", "--no-remote", "--profile", profile
    return host.start("firefox-esr", *options, url, env={"HOME": str(host.folder)})


def open_page(host, browser=chromium, **query):
    if not JSSIP.exists():
        cannot("needs JsSIP: run 'make browser'")
    for file in (JSSIP, Path(__file__).with_name("browser.html")):
        shutil.copy(file, host.folder)
    host.start(PYTHON, "-m", "http.server", "--bind", "127.0.0.1", 8000)
    host.wait_for_port(8000, "tcp")
    return browser(host, f"http://127.0.0.1:8000/browser.html?{urlencode(query)}")


class Page:
    """Chromium as a registered phone, which works like those of `phones`."""

    pitch = 700

    def __init__(self, host, user, server, password):
        self.user, self._commands = user, host.folder / "commands"
        self._commands.touch()
        account = {"uri": f"sip:{user}@{server}", "password": password}
        self.process = open_page(host, server=f"ws://{server}:8088", commands="commands", **account)

    def ready(self):
        self.process.expect("PAGE registered", timeout=60)
        return self

    def type(self, line):
        with self._commands.open("a") as file:
            file.write(line + "\n")

    def hears(self, other):
        """Wait for another second of the other's tone."""
        words = f'PAGE hears {other.pitch}"'
        return self.process.expect(words, self.process.output.count(words) + 5)

    def call(self, other):
        self.type(f"dial {other.uri}")

    def hang_up(self):
        self.type("hangup")

    def hold(self):
        self.type("hold")

    def resume(self):
        self.type("resume")

    def transfer(self, other):
        self.type(f"transfer {other.uri}")
