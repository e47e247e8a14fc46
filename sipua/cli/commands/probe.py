"""`sipua probe`: runs the checks of `sipua.probe`, and prints or saves their results."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sipua.cli.flags import NumberOption, agent_options
from sipua.errors import UsageError

if TYPE_CHECKING:
    from sipua.probe.result import Result

_COLOURS = {"pass": "green", "fail": "bold red", "skip": "dim"}


@click.command("probe")
@click.argument("target", required=False)
@click.option("--only", multiple=True, metavar="NAME", help="Run just this check. Repeatable.")
@click.option(
    "--timeout",
    type=NumberOption(1, 30),
    default=15.0,
    metavar="S",
    help="How long one step, such as finding a path, may take. 15 by default.",
)
@click.option("--junit", metavar="FILE", help="Write the results as JUnit XML.")
@agent_options
def command(
    target: str | None, only: tuple[str, ...], timeout: float, junit: str | None, **options: Any
) -> int:
    """Test the NAT and the servers, and with a TARGET that answers calls, its ICE and SIP."""
    import asyncio

    from sipua.cli.process import check_writable, show_log
    from sipua.probe import formats
    from sipua.text import harmless

    if options["play"] or options["record"]:
        raise UsageError(
            "probe sends its own tone and keeps no audio: leave out --play and --record"
        )
    wanted = ((junit, formats.as_junit), (options["report"], formats.as_html))
    files = [(Path(name), write) for name, write in wanted if name]
    for path, _ in files:
        check_writable(path)
    show_log(options["verbose"], "sipua", "ice")

    results, finished = asyncio.run(_collect(target, only, timeout, options))

    # `harmless` finds a password only in a URI that has a scheme.
    scheme = "" if re.match("(?i)sips?:", target or "") else "sip:"
    shown = target and harmless(scheme + target).removeprefix(scheme)
    if options["as_json"]:
        click.echo(formats.as_json(results, shown))
    else:
        _print_table(results, formats.summary(results))
    for path, write in files:
        try:
            path.write_text(write(results, shown), encoding="utf-8")
        except OSError as error:
            raise UsageError(f"cannot write {path}: {error.strerror}") from None
    return int(not finished or any(result.outcome == "fail" for result in results))


async def _collect(
    target: str | None, only: tuple[str, ...], timeout: float, options: dict[str, Any]
) -> "tuple[list[Result], bool]":
    """Run the checks, and return their results and whether all of them ran.

    A signal hangs up and ends the run, with the results so far.
    """
    import asyncio

    from rich.console import Console

    from ice.aio.network import SystemNetwork
    from sipua import Config, UserAgent
    from sipua.cli.process import cancel_on_signal
    from sipua.cli.settings import build_config
    from sipua.probe.bench import Bench
    from sipua.probe.runner import probe

    def new_agent(config: Config) -> UserAgent:
        agent = UserAgent(config)
        if options["pcap"]:
            agent.capture(options["pcap"])
        return agent

    config, network = build_config(options, takes_calls=False), SystemNetwork()
    bench = Bench(config, network.environment(), new_agent, timeout)
    results: list[Result] = []

    async def work() -> None:
        with Console(stderr=True, quiet=bool(options["verbose"])).status("Probing") as status:
            async for result in probe(bench, target, only):
                results.append(result)
                status.update(f"Probing: {len(results)} done, the last was {result.name}")

    task = asyncio.create_task(work())
    cancel_on_signal(task)
    await asyncio.wait([task])
    await network.close()
    if not task.cancelled():
        task.result()
    return results, not task.cancelled()


def _print_table(results: "list[Result]", summary: str) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(
        *(Column(name, overflow="fold") for name in ("Check", "Result", "Evidence")), box=None
    )
    for result in results:
        outcome = Text(result.outcome, _COLOURS[result.outcome])
        table.add_row(Text(result.title), outcome, Text(result.evidence))
    Console().print(table, Text(summary))
