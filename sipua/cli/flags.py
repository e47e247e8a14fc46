"""The options of every command that makes or takes calls."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class NumberOption(click.FloatRange):
    """A number within a range. Unlike click's own range, it refuses `nan`."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


SECONDS = NumberOption(0, 10**9)

_AGENT_OPTIONS = (
    click.option("--config", metavar="FILE", help="TOML configuration. Options override it."),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Any key of the configuration.",
    ),
    click.option("--account", metavar="URI", help="Register as sip:alice@example.org."),
    click.option(
        "--password", metavar="P", help="Its password. SIPUA_PASSWORD keeps it out of ps."
    ),
    click.option("--proxy", metavar="URI", help="The account's outbound proxy."),
    click.option("--listen", metavar="HOST:PORT", help="SIP address, for UDP and TCP."),
    click.option("--stun", multiple=True, metavar="HOST[:PORT]", help="STUN server."),
    click.option(
        "--turn",
        multiple=True,
        metavar="URI",
        help="turn:HOST[:PORT][?transport=tcp] or turns:HOST.",
    ),
    click.option("--turn-user", metavar="U", help="The user name at the TURN servers."),
    click.option("--turn-password", metavar="P", help="The password there."),
    click.option("--ice", metavar="full|lite|off", help="How to use ICE. By default full."),
    click.option(
        "--dialect", metavar="rfc8445|rfc5245|ms-ice2|draft-03", help="The version of ICE to offer."
    ),
    click.option(
        "--codec", multiple=True, metavar="NAME", help="PCMU, PCMA, G722 or opus. Repeatable."
    ),
    click.option(
        "--srtp", metavar="off|accept|optional|sdes|dtls", help="Encryption. By default accept."
    ),
    click.option("--play", metavar="FILE", help="A sound file to send."),
    click.option("--record", metavar="FILE", help="Write what is heard to a WAV file."),
    click.option("--record-both", is_flag=True, help="Record in stereo: the peer left, we right."),
    click.option("--json", "as_json", is_flag=True, help="Print events as JSON, one a line."),
    click.option("--pcap", metavar="FILE", help="Capture our packets, for Wireshark."),
    click.option("--report", metavar="FILE", help="Write an HTML report."),
    click.option("-v", "--verbose", count=True, help="Show the trace. Twice, with whole messages."),
)


def agent_options(command: F) -> F:
    """Add the common options to a command."""
    for option in reversed(_AGENT_OPTIONS):
        command = option(command)
    return command
