"""Scenarios for a peer's SIP (RFC 3261), and the one that finds out whether it is an echo."""

from sipua import ear
from sipua.probe import FailedError, SkippedError, Trial, TrialParty, scenario
from sipua.probe.bench import ECHO
from sipua.probe.party import FINAL
from sipua.probe.peer.calling import after_call, audio, connect, refusal
from sipua.probe.steps import lose_first_ack, successes, tokens, with_compact_names


def _final(us: TrialParty, method: str) -> int | None:
    return next((m.status for m in reversed(us.received(method, FINAL))), None)


@scenario("RFC 3261 §13, §15")
async def call(trial: Trial) -> str:
    us = await connect(trial)
    name = us.call.header("Server") or us.call.header("User-Agent") or "the peer"
    await trial.step(us.call.hangup(), "the call did not end")
    await trial.happens(lambda: _final(us, "BYE"), trial.patience)
    if (status := _final(us, "BYE")) != 200:
        words = f"{name} answers the call, but our BYE got {status or 'no answer'}"
        raise FailedError(words, "RFC 3261 §15.1.2")
    return f"{name} answers the INVITE and the BYE"


@after_call("RFC 3264 §6.1")
async def echo(trial: Trial) -> str:
    us = await connect(trial)
    if ECHO not in trial.facts:
        try:
            await audio(trial, us)
        except FailedError as error:
            raise SkippedError(f"cannot be told: {error}") from None
        if (await ear.hear(us.call, us.call)).share < ear.RECOGNISED:
            raise SkippedError("our tune does not come back, so audio is judged by its packets")
    trial.fact(ECHO, "yes")
    return await audio(trial, us)


@after_call("RFC 3261 §9.2")
async def cancel(trial: Trial) -> str:
    us = await trial.party()
    call = await us.dial(trial.target)
    await trial.expect(
        lambda: us.received("INVITE", FINAL | set(range(101, 200))) or call.ended, "it did not ring"
    )
    if (status := _final(us, "INVITE")) is None:
        if call.ended:
            raise FailedError(f"it did not ring: {call.ended.explanation}")
        await trial.step(call.hangup(), "the call did not end")
        await trial.happens(lambda: _final(us, "INVITE"), trial.patience)
        status = _final(us, "INVITE")
        if status == 487:
            return "the cancelled INVITE got 487"
        if status != 200:
            raise FailedError(f"the cancelled INVITE got {status or 'no answer'}")
    raise SkippedError(f"it sent {status} before a CANCEL could reach it")


@after_call("RFC 3261 §8.2.2.3")
async def unknown_require(trial: Trial) -> str:
    us = await trial.party()
    status = await refusal(trial, us, headers={"Require": "x-probe"})
    if status != 420:
        did = f"refuses with {status}" if status else "accepts the call"
        raise FailedError(f"it {did}, where 420 is required")
    if "x-probe" not in tokens(us.received("INVITE", 420)[-1], "Unsupported"):
        raise FailedError("its 420 does not name the extension in Unsupported")
    return "it refuses with 420, and names the extension"


@after_call("RFC 3261 §7.3.3")
async def compact_headers(trial: Trial) -> str:
    us = await connect(trial, hook=with_compact_names)
    return f"it reads header names of one letter, and {await audio(trial, us)}"


@after_call("RFC 3261 §13.3.1.4", settings={"ice.final_offer": "never"})
async def lost_ack(trial: Trial) -> str:
    us = await trial.party()
    lose_first_ack(us)
    await us.connect(trial.target)
    await trial.expect(lambda: successes(us) > 1, "it did not repeat its 200")
    return f"it repeats its 200 when the ACK is lost, and {await audio(trial, us)}"
