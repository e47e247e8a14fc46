"""Runs the chosen checks one after the other, each within its time."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Collection
from contextlib import AsyncExitStack
from dataclasses import replace

from ice.errors import IceError
from sdp import SdpError
from sipua.errors import SipuaError, UsageError
from sipua.probe import ice_scenarios, media_scenarios, network, sip_scenarios
from sipua.probe.bench import Bench
from sipua.probe.result import FailedError, Outcome, Result, SkippedError
from sipua.probe.trial import Trial
from sipua.text import harmless

SCENARIOS = sip_scenarios.SCENARIOS | ice_scenarios.SCENARIOS | media_scenarios.SCENARIOS
NAMES = (*network.NAMES, *SCENARIOS)
MOST_STEPS = 8  # A whole check may take this many times as long as one step.


async def probe(
    bench: Bench, target: str | None = None, only: Collection[str] = ()
) -> AsyncIterator[Result]:
    """Run the network checks, and with a `target` the scenarios, and yield each result.

    `only` limits the run to the checks of those names. Raises UsageError.
    """
    for name in only:
        if name not in NAMES:
            raise UsageError(f"there is no check {name!r}: choose from {', '.join(NAMES)}")
        if name in SCENARIOS and target is None:
            raise UsageError(f"the scenario {name} needs a TARGET")
    if target is not None and bench.config.ice.mode != "full":
        raise UsageError("the scenarios choose the ICE mode themselves: leave it at full")
    for name, subject, check in network.NetworkChecks(bench):
        if not only or name in only:
            yield replace(await _judge(bench, name, check()), subject=harmless(subject))
    if target is None:
        return
    hopeless = False
    for name, scenario in SCENARIOS.items():
        if only and name not in only:
            continue
        if hopeless:
            yield Result(name, "skip", "not tried, as a plain call was not answered", 0.0)
            continue
        async with AsyncExitStack() as cleanup:
            trial = Trial(bench, target, cleanup)
            result = await _judge(bench, name, scenario(trial))
        hopeless = name == "call" and trial.unanswered and not only
        yield result


async def _judge(bench: Bench, name: str, check: Awaitable[str]) -> Result:
    began = bench.env.clock.time()
    outcome: Outcome
    try:
        outcome, evidence = "pass", await asyncio.wait_for(check, MOST_STEPS * bench.patience)
    except SkippedError as error:
        outcome, evidence = "skip", str(error)
    except UsageError:
        raise
    except TimeoutError:
        outcome, evidence = "fail", "a server did not answer in time"
    except (FailedError, SipuaError, IceError, SdpError, OSError) as error:
        outcome, evidence = "fail", str(error)
    return Result(name, outcome, harmless(evidence), round(bench.env.clock.time() - began, 3))
