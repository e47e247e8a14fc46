"""What `sipua load` does: it runs a `Load`, shows its progress, and prints the figures."""

import asyncio
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, astuple
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from sipua import UserAgent
from sipua.cli.output import Output
from sipua.cli.runner import Runner
from sipua.load import Figures, Load
from sipua.text import printable

REDRAW = 0.25  # seconds
BEHIND = 0.95  # We warn if the achieved rate is below this share of the one asked for.


class ErrorsOnly(Output):
    """Prints no events but errors, so that standard output has only the figures."""

    def event(self, fields: dict[str, Any]) -> None:
        if fields["event"] == "error":
            super().event(fields)

    def say(self, text: str) -> None:
        Output(as_json=True).say(text)


class Loader(Runner):
    takes_calls = False

    def __init__(
        self,
        options: dict[str, Any],
        target: str,
        calls: int,
        rate: float,
        duration: float,
        timeout: float,
    ) -> None:
        self._load = Load(
            target,
            calls=calls,
            rate=rate,
            duration=duration,
            timeout=timeout,
            tone=not options["play"],
            echo=options["echo"],
            on_call=self.start_files,
        )
        super().__init__(options)
        self.output = ErrorsOnly(as_json=False)
        self._as_json: bool = options["as_json"]
        self._shows_progress = sys.stderr.isatty() and not options["verbose"]

    def run(self) -> int:
        status = super().run()
        figures = self._load.figures
        text = json.dumps(asdict(figures)) if self._as_json else "\n".join(in_words(figures))
        Output(as_json=False).say(text)
        return 1 if figures.failed else status

    async def work(self, agent: UserAgent) -> None:
        self.spawn(self.be_busy(agent))
        if self._shows_progress:
            self.spawn(self._show_progress())
        await self._load.run(agent)

    async def _show_progress(self) -> None:
        load = self._load
        columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
        console = Console(stderr=True)
        with Progress(*columns, console=console, auto_refresh=False, transient=True) as progress:
            bar = progress.add_task("", total=load.calls)
            while True:
                done = load.succeeded + load.failed
                words = f"{load.started - done} in progress, {load.failed} failed"
                progress.update(bar, completed=done, description=words, refresh=True)
                await asyncio.sleep(REDRAW)


def in_words(figures: Figures) -> Iterator[str]:
    counts = [f"{figures.succeeded} succeeded", f"{figures.failed} failed"]
    if figures.interrupted:
        counts.append(f"{figures.interrupted} interrupted")
    yield f"Calls    {figures.started} of {figures.calls} started: {', '.join(counts)}"
    if figures.ended_by_peer:
        yield f"         The peer hung up first on {figures.ended_by_peer}"
    if (achieved := figures.achieved_rate) is not None:
        yield (
            f"Rate     {achieved:g} a second of {figures.rate:g} asked for, "
            f"at most {figures.most_at_once} at once"
        )
        if achieved < BEHIND * figures.rate:
            yield "         This generator fell behind, so the times include its own delay"
    if figures.packets_sent or figures.packets_received:
        loss = "" if figures.loss_percent is None else f" ({figures.loss_percent:g}%)"
        yield (
            f"Packets  {figures.packets_sent} sent, {figures.packets_received} received, "
            f"{figures.packets_lost} lost{loss}"
        )
    if figures.echoed:
        heard = figures.heard_percent
        notes = "" if heard is None else f", with {heard:g}% of the notes of our tunes"
        yield f"Echo     Our audio came back on {figures.echoed}{notes}"
    times = {
        "Set-up": figures.setup_ms,
        "First audio": figures.first_audio_ms,
        "Echo delay": figures.echo_delay_ms,
    }
    if any(times.values()):
        yield f"\n{'ms':<12}" + "".join(f"{name:>9}" for name in ("p50", "p90", "p99", "max"))
    for name, percentiles in times.items():
        if percentiles:
            yield f"{name:<12}" + "".join(f"{value:9.1f}" for value in astuple(percentiles))
    if figures.failures:
        yield "\nFailures"
    for failure in figures.failures:
        yield printable(f"{failure.count:>7}  {failure.cause}: {failure.explanation}")
