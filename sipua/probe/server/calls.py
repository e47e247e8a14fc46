"""Scenarios for setting up and changing a call (RFC 3665 §3), also when messages are lost."""

from collections.abc import Callable

from sipua.probe import FailedError, SkippedError, Trial
from sipua.probe.party import FINAL
from sipua.probe.server.calling import (
    REFUSABLE,
    connected,
    hear_each_other,
    is_proxied,
    parties,
    plain,
    refusal,
    require_status,
)
from sipua.probe.steps import (
    SUCCESS,
    last_exchange,
    lose_first_ack,
    successes,
    tokens,
    with_compact_names,
    with_sdp,
)
from sipua.sip.fields import number, with_parameters

PROVISIONAL = range(101, 200)
PADDING = "x" * 2500  # It makes an INVITE as large as a browser's.
SESSION = 90  # the shortest interval that RFC 4028 allows


@plain("RFC 3261 §9, §16.10", needs=REFUSABLE)
async def cancel(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.dial(bob)
    await alice.receives("INVITE", range(100, 200))
    await alice.call.hangup()
    await trial.expect(lambda: bob.call.ended, f"{bob.name} still rang, with no CANCEL,")
    require_status(await alice.receives("CANCEL", FINAL), 200)
    require_status(await alice.receives("INVITE", FINAL), 487)
    return f"{bob.name} stops ringing, and {alice.name} gets 487"


@plain("RFC 3261 §16.7", needs=REFUSABLE)
async def busy(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.dial(bob)
    await bob.call.reject(486)
    status = (await alice.receives("INVITE", FINAL)).status or 0
    trial.fact("busy", "answered by the server" if status in SUCCESS else f"told as {status}")
    # A server may divert the call, to voicemail for one. It must not blame itself.
    if is_proxied(alice, bob) and 500 <= status < 600:
        raise FailedError(f"{bob.name}'s 486 reaches {alice.name} as {status}")
    await bob.receives("ACK")
    return f"{bob.name}'s 486 reaches {alice.name} as {status}"


@plain("RFC 3261 §13.2.1, §16.7")
async def early_media(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.dial(bob)
    await bob.call.start_early_media()
    passed = await trial.happens(lambda: with_sdp(alice, "received"))
    trial.fact("early media", "passed on" if passed else "held back")
    if not passed:
        if is_proxied(alice, bob):
            raise FailedError(f"{bob.name}'s 183 with SDP does not reach {alice.name}")
        raise SkippedError("it does not pass a 183 with SDP on")
    await trial.hear(bob.call, alice.call)
    return f"{alice.name} hears {bob.name} before the answer"


@plain("RFC 3262 §3, §4", needs=["record-route"])
async def prack(trial: Trial) -> str:
    alice, bob = await parties(trial)
    if status := await refusal(alice, bob, headers={"Require": "100rel"}):
        if status != 420:
            raise FailedError(f"it refuses Require: 100rel with {status}, and not with 420")
        trial.fact("PRACK", "not supported")
        raise SkippedError("it does not support 100rel, and says so with 420")
    ringing = await alice.receives("INVITE", PROVISIONAL)
    if not ringing.header("RSeq") or "100rel" not in tokens(ringing, "Require"):
        raise FailedError(f"100rel was required, and the {ringing.status} came unreliably")
    require_status(await alice.receives("PRACK", FINAL), 200)
    if any(response.header("RSeq") for response in bob.sent("INVITE", PROVISIONAL)):
        await bob.receives("PRACK")
    trial.fact("PRACK", "on both legs" if bob.received("PRACK") else "towards the caller only")
    await trial.step(bob.call.answer(), f"{bob.name} could not answer")
    await trial.step(alice.call.wait_answered(), "the INVITE got no final answer")
    return f"the {ringing.status} is reliable, and its PRACK gets 200"


@plain("RFC 3311 §5")
async def update(trial: Trial) -> str:
    alice, bob = await connected(trial)
    if "update" not in tokens(alice.received("INVITE", SUCCESS)[0], "Allow"):
        trial.fact("UPDATE", "not allowed")
        raise SkippedError("UPDATE is not in Allow")
    await alice.offer_again()
    require_status(await alice.receives("UPDATE", FINAL), 200)
    trial.fact("UPDATE", "passed on" if bob.received("UPDATE") else "answered by the server")
    await hear_each_other(trial, alice, bob)
    return "an offer in UPDATE is answered, and audio goes on"


@plain("RFC 3261 §13.2.1")
async def late_offer(trial: Trial) -> str:
    alice, bob = await connected(trial, late_offer=True)
    passed = not bob.received("INVITE")[0].sdp
    trial.fact("INVITE without SDP", "passed on" if passed else "given an offer by the server")
    await hear_each_other(trial, alice, bob)
    return "the offer comes in the 200 and the answer in the ACK, and both hear"


@plain("RFC 3261 §18.1.1", needs=["record-route"])
async def large_invite(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.connect(bob, headers={"X-Probe": PADDING})
    if bob.received("INVITE")[0].header("X-Probe") not in (None, PADDING):
        raise FailedError("it cuts a long header field short")
    sent = alice.sent("INVITE")[-1]
    return f"an INVITE of {len(str(sent))} bytes over {sent.transport.upper()} is answered"


@plain("RFC 3261 §7.3.3", needs=["record-route"])
async def compact_headers(trial: Trial) -> str:
    alice, bob = await parties(trial)
    alice.intercept(with_compact_names)
    bob.intercept(with_compact_names)
    await alice.connect(bob)
    await bob.receives("ACK")
    return "a call works with header names of one letter"


def _losing_first_200(method: str) -> Callable[[str], str | None]:
    lost: list[str] = []

    def hook(message: str) -> str | None:
        if lost or not message.startswith("SIP/2.0 200") or f" {method}\r\n" not in message:
            return None
        lost.append(message)
        return ""

    return hook


@plain("RFC 3261 §13.3.1.4, §17.1.2.2", needs=["bye"])
async def lost_200(trial: Trial) -> str:
    """The callee's 200 to the INVITE is lost, and then that to the BYE."""
    alice, bob = await parties(trial)
    bob.intercept(_losing_first_200("INVITE"))
    await alice.connect(bob)
    await bob.receives("ACK")
    if bob.messages[0].transport != "udp" or bob.received("ACK")[-1].transport != "udp":
        return "the call is set up by the second 200"
    bob.intercept(_losing_first_200("BYE"))
    await alice.call.hangup()
    await bob.receives("BYE")
    await trial.expect(lambda: bob.sent("BYE", 200), "the BYE was not repeated")
    require_status(await alice.receives("BYE", FINAL), 200)
    return "the call is set up by the second 200, and a BYE whose 200 is lost is repeated"


@plain("RFC 3261 §13.3.1.4, RFC 6026 §7", needs=["record-route"])
async def lost_ack(trial: Trial) -> str:
    alice, bob = await parties(trial)
    lose_first_ack(alice)
    await alice.connect(bob)
    await trial.expect(lambda: successes(alice) > 1, f"no second 200 reached {alice.name}")
    await bob.receives("ACK")
    return f"the 200 comes again, and an ACK reaches {bob.name}"


@plain("RFC 4028 §8, §9", needs=["update"], alone=True)
async def session_timer(trial: Trial) -> str:
    """Agree on an interval, and refresh at once, as waiting for it would take 45 s or more."""
    alice = (await connected(trial, {"sip.session_timer": SESSION}))[0]
    answer = alice.received("INVITE", SUCCESS)[0]
    invite = next(m for m in alice.sent("INVITE") if m.cseq == answer.cseq)
    asked = number(with_parameters(invite.header("Session-Expires") or "")[0]) or SESSION
    interval, parameters = with_parameters(answer.header("Session-Expires") or "")
    if not interval:
        trial.fact("session timer", "not supported")
        raise SkippedError("the 200 has no Session-Expires")
    if not SESSION <= (number(interval) or 0) <= asked:
        raise FailedError(f"we asked for {asked} s, and the 200 says {interval}")
    if parameters.get("refresher", "").lower() not in ("uac", "uas"):
        raise FailedError("Session-Expires in the 200 names no refresher")
    trial.fact("session timer", f"{interval} s" + ", after 422" * (asked > SESSION))
    await alice.offer_again()
    refresh, _ = await last_exchange(trial, alice)
    return f"{interval} s are agreed, and a refresh by {refresh.method} gets 200"
