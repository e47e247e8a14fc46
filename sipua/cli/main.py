"""The commands and their options. What does the work is imported only when it is run."""

import sys
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import click

from sipua.cli.output import Output
from sipua.errors import AudioError, SipuaError, UsageError

F = TypeVar("F", bound=Callable[..., Any])

SECONDS = click.FloatRange(min=0, max=10**9)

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
    click.option("--turn-user", metavar="U"),
    click.option("--turn-password", metavar="P"),
    click.option("--ice", metavar="full|lite|off"),
    click.option("--dialect", metavar="rfc8445|rfc5245|ms-ice2|draft-03"),
    click.option(
        "--codec", multiple=True, metavar="NAME", help="PCMU, PCMA, G722 or opus. Repeatable."
    ),
    click.option("--srtp", metavar="off|accept|optional|sdes|dtls"),
    click.option("--play", metavar="FILE", help="A sound file to send."),
    click.option("--record", metavar="FILE", help="Write what is heard to a WAV file."),
    click.option("--json", "as_json", is_flag=True, help="Print events as JSON, one a line."),
    click.option("-v", "--verbose", count=True, help="Show the trace. Twice, with whole messages."),
)


def agent_options(command: F) -> F:
    for option in reversed(_AGENT_OPTIONS):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sipua-ice")
def sipua() -> None:
    """A SIP user agent whose calls get through NATs, and which says why when one does not."""


@sipua.command()
@click.option("--json", "as_json", is_flag=True, help="Print events as JSON, one a line.")
def demo(as_json: bool) -> int:
    """Show a call with ICE between two agents on loopback."""
    from sipua.cli.demo import run

    return run(as_json)


@sipua.command()
@click.argument("target")
@click.option("--duration", type=SECONDS, metavar="S", help="Hang up S seconds after the answer.")
@click.option("--dtmf", metavar="DIGITS", default="", help="Press these keys. A comma is a pause.")
@click.option(
    "--restart-after", type=SECONDS, metavar="S", help="Restart ICE S seconds after the answer."
)
@click.option(
    "--header", "headers", multiple=True, metavar="'NAME: VALUE'", help="Add a field to the INVITE."
)
@agent_options
def call(
    target: str,
    duration: float | None,
    dtmf: str,
    restart_after: float | None,
    headers: tuple[str, ...],
    **options: Any,
) -> int:
    """Make one call, to a SIP URI or to a name or number at the account's domain."""
    from sipua.cli.call import Caller

    return Caller(options, target, duration, dtmf, restart_after, headers).run()


@sipua.command()
@click.option("--calls", type=click.IntRange(min=1), metavar="N", help="Exit after N calls.")
@click.option("--echo", is_flag=True, help="Decode the audio and send it back.")
@agent_options
def answer(calls: int | None, echo: bool, **options: Any) -> int:
    """Answer calls, any number at once."""
    from sipua.cli.answer import Answerer

    return Answerer(options, calls, echo).run()


@sipua.command()
@click.option("--auto-answer", is_flag=True)
@click.option(
    "--devices/--no-devices",
    default=None,
    help="Microphone and speaker. By default, at a terminal.",
)
@agent_options
def phone(auto_answer: bool, devices: bool | None, **options: Any) -> int:
    """A softphone that reads commands from a terminal or a pipe. Type 'help' for them."""
    from sipua.cli.phone import Phone

    return Phone(options, auto_answer, devices).run()


@sipua.command()
@click.argument("file")
@click.option("--offer", metavar="FILE", help="Check FILE as the answer to this offer.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def sdp(file: str, offer: str | None, as_json: bool) -> int:
    """Explain an SDP and check it. FILE may hold a whole SIP message, and - is standard input."""
    from sipua.cli.sdp import run

    return run(file, offer, as_json)


def main() -> NoReturn:
    output = Output("--json" in sys.argv[1:])
    try:
        status = sipua.main(prog_name="sipua", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.ClickException as error:
        output.failure("usage", error.format_message())
        status = 2
    except SipuaError as error:
        output.failure(error.cause, str(error))
        status = 2 if isinstance(error, UsageError | AudioError) else 1
    except (click.Abort, KeyboardInterrupt):
        status = 1
    sys.exit(status)
