"""Running one check, and turning how it ends into a `Result` with its proof."""

import asyncio
import logging
from collections.abc import Iterator, Sequence

from ice.errors import IceError
from sdp import SdpError
from sipua.errors import SipuaError, UsageError
from sipua.probe.bench import to_the_end
from sipua.probe.party import TrialParty
from sipua.probe.result import Exhibit, FailedError, Outcome, Result, SkippedError
from sipua.probe.scenarios import Scenario, described, place_of
from sipua.probe.trial import Trial
from sipua.sip.status import PHRASES
from sipua.text import harmless

MOST_STEPS = 8  # A whole check may take this many times as long as one step.
MAX_EXHIBITS = 200


async def judge(scenario: Scenario, trial: Trial) -> Result:
    """Run the scenario, and close its parties. Raises UsageError if it misuses the API."""
    now = asyncio.get_running_loop().time
    began = now()
    try:
        outcome, evidence, reference = await _outcome(scenario, trial)
        seconds = round(now() - began, 3)
        exhibits = _exhibits(trial._parties, "peer" if trial.target else "server")
        proof = tuple(exhibits)[-MAX_EXHIBITS:] if outcome == "fail" else ()
    finally:
        await to_the_end(trial._close())
    return Result(
        scenario.name, outcome, harmless(evidence), seconds, "", reference, trial._facts, proof
    )


async def _outcome(scenario: Scenario, trial: Trial) -> tuple[Outcome, str, str]:
    """The outcome, its evidence, and the rule that a failure breaks."""
    path = getattr(getattr(scenario.steps, "__code__", None), "co_filename", "")
    seconds = MOST_STEPS * trial.patience
    try:
        async with asyncio.timeout(seconds) as limit:
            evidence: object = await scenario.steps(trial)
        if evidence is False:
            raise FailedError("it returned False")
        return "pass", str(evidence or "it passed"), ""
    except SkippedError as error:
        return "skip", str(error), ""
    except UsageError as error:
        raise UsageError(f"in {scenario.name}: {error}") from None
    except TimeoutError as error:
        if limit.expired():
            where = place_of(error.__cause__ or error, path)
            return "fail", f"it did not end in {seconds:g} s{where}", scenario.reference
        return "fail", "a server did not answer in time", scenario.reference
    except FailedError as error:
        return "fail", str(error), error.reference or scenario.reference
    except (SipuaError, IceError, SdpError, OSError) as error:
        return "fail", str(error), scenario.reference
    except (KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # an `assert`, a slip or `sys.exit`, which must not end the run
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        logging.getLogger("sipua").debug("%s raised an exception", scenario.name, exc_info=True)
        return "fail", described(error, path), scenario.reference


def _exhibits(parties: Sequence[TrialParty], other: str) -> Iterator[Exhibit]:
    """The parties' messages in order of time. Registrations are left out if there is more."""
    noted = sorted(((m, p) for p in parties for m in p.messages), key=lambda pair: pair[0].time)
    noted = [pair for pair in noted if pair[0].method != "REGISTER"] or noted
    servers = {m.remote for p in parties for m in p.messages[:1]}
    ours = {party._station.port: party.name for party in parties}
    for message, party in noted:
        remote = other if message.remote in servers else ours.get(message.remote[1], other)
        if message.direction == "received" and remote != other:
            continue  # It went from party to party, and is shown as sent.
        ends = (party.name, remote) if message.direction == "sent" else (remote, party.name)
        label = message.method
        if message.status:
            label = f"{message.status} {PHRASES.get(message.status, '')} ({label})"
        label += " + SDP" * bool(message._sdp) + ", again" * message.repeat
        time = round(message.time - noted[0][0].time, 3)
        yield Exhibit(time, *ends, harmless(label), str(message))
