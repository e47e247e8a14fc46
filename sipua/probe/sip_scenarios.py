"""Scenarios for a peer's SIP (RFC 3261)."""

import re

from sipua.probe.bench import happens
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.trial import Scenario, Trial
from sipua.sip.message import COMPACT


def _final(trial: Trial, method: str) -> int | None:
    """The status of the latest final response other than a challenge."""
    statuses = [r.status for r in trial.responses(method) if r.is_final]
    return next((status for status in reversed(statuses) if status not in (401, 407)), None)


async def call(trial: Trial) -> str:
    await trial.connect()
    name = trial.call.header("Server") or trial.call.header("User-Agent") or "the peer"
    await trial.step(trial.call.hangup(), "the call did not end")
    await happens(lambda: _final(trial, "BYE"), trial.patience)
    if (status := _final(trial, "BYE")) != 200:
        raise FailedError(f"{name} answers the call, but our BYE got {status or 'no answer'}")
    return f"{name} answers the INVITE and the BYE"


async def cancel(trial: Trial) -> str:
    def rings() -> bool:
        return any(
            response.status > 100 and response.status not in (401, 407)
            for response in trial.responses("INVITE")
        )

    await trial.dial()
    await trial.expect(rings, "it did not ring")
    if (status := _final(trial, "INVITE")) is None:
        await trial.step(trial.call.hangup(), "the call did not end")
        await happens(lambda: _final(trial, "INVITE"), trial.patience)
        status = _final(trial, "INVITE")
        if status == 487:
            return "the cancelled INVITE got 487"
        if status != 200:
            raise FailedError(f"the cancelled INVITE got {status or 'no answer'} (RFC 3261 §9.2)")
    raise SkippedError(f"it sent {status} before a CANCEL could reach it")


async def unknown_require(trial: Trial) -> str:
    status = await trial.refusal(headers={"Require": "x-probe"})
    if status != 420:
        did = f"refuses with {status}" if status else "accepts the call"
        raise FailedError(f"it {did}, where 420 is required (RFC 3261 §8.2.2.3)")
    if "x-probe" not in trial.responses("INVITE")[-1].tokens("unsupported"):
        raise FailedError("its 420 does not name the extension in Unsupported (RFC 3261 §8.2.2.3)")
    return "it refuses with 420, and names the extension"


async def compact_headers(trial: Trial) -> str:
    letters = {name: letter for letter, name in COMPACT.items() if letter in "cfikmtv"}

    def shorten(message: str) -> str:
        head, gap, body = message.partition("\r\n\r\n")
        head = re.sub(r"(?m)^[\w-]+(?=:)", lambda m: letters.get(m[0].lower(), m[0]), head)
        return head + gap + body

    await trial.connect(shorten)
    return f"it reads header names of one letter, and {await trial.audio()}"


async def lost_ack(trial: Trial) -> str:
    invites: set[str] = set()
    acks: list[str] = []

    def lose_first(message: str) -> str | None:
        branch = "".join(re.findall(r";branch=([^;\s]+)", message)[:1])
        if message.startswith("INVITE "):
            invites.add(branch)
        elif message.startswith("ACK ") and branch not in invites:  # so it is for a 2xx
            acks.append(branch)
            return "" if len(acks) == 1 else None
        return None

    trial.set_ice(final_offer="never")
    await trial.connect(lose_first)
    await trial.expect(lambda: len(acks) > 1, "it did not repeat its 200 (RFC 3261 §13.3.1.4)")
    return f"it repeats its 200 when the ACK is lost, and {await trial.audio()}"


SCENARIOS: dict[str, Scenario] = {
    "call": call,
    "cancel": cancel,
    "unknown-require": unknown_require,
    "compact-headers": compact_headers,
    "lost-ack": lost_ack,
}
