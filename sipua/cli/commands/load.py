"""The options of `sipua load`."""

from typing import Any

import click

from sipua.cli.flags import SECONDS, NumberOption, agent_options


@click.command("load", context_settings={"show_default": True})
@click.argument("target")
@click.option("--calls", type=int, default=10, metavar="N", help="Make N calls in all.")
@click.option(
    "--rate",
    type=NumberOption(0, 10**6, min_open=True),
    default=1,
    metavar="R",
    help="Start R calls a second.",
)
@click.option(
    "--duration", type=SECONDS, default=5, metavar="S", help="Hang up after S seconds of audio."
)
@click.option(
    "--timeout",
    type=SECONDS,
    default=60,
    metavar="S",
    help="Fail a call that has no answer or no path for audio after S seconds.",
)
@click.option("--echo", is_flag=True, help="Fail a call whose audio does not come back.")
@agent_options
def command(
    target: str, calls: int, rate: float, duration: float, timeout: float, **options: Any
) -> int:
    """Make many calls with ICE and audio, and measure them.

    With --json, it prints one document at the end, and no events.
    """
    from sipua.cli.commands.load_runner import Loader

    return Loader(options, target, calls, rate, duration, timeout).run()
