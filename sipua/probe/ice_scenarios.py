"""Scenarios for a peer's ICE: roles, final offers, restarts, and SDP that is odd but allowed."""

import re
from collections.abc import Callable
from functools import partial

import sdp
from ice.address import is_private
from ice.candidate import HOST, RELAY, UDP, Candidate
from sipua.diagnose.answer_lint import lint_answer
from sipua.diagnose.sdp_lint import lint
from sipua.probe.bench import happens
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.trial import Scenario, Trial, audio_of, editing_sdp, in_words, require_clean

SLOW_PATH = 2.0
FINAL_OFFER_WAIT = 5.0


async def ice_call(trial: Trial) -> str:
    await trial.connect()
    try:
        pair = await trial.path()
    except SkippedError as error:
        raise FailedError(str(error)) from None
    return f"{await trial.audio()} on {in_words(pair)}"


async def time_to_path(trial: Trial) -> str:
    """Measure the time from the answer to the selection of a pair."""
    await trial.connect()
    pair = await trial.path()
    seconds = pair.time - next(e.time for e in trial.call.trace if e.text == "answer received")
    words = f"a pair was selected {seconds * 1000:.0f} ms after the answer"
    if seconds > SLOW_PATH:
        raise FailedError(f"{words}, which is over {SLOW_PATH:g} s")
    return words


async def rfc5245(trial: Trial) -> str:
    trial.set_ice(dialect="rfc5245")
    await trial.connect()
    await trial.path()
    return f"{await trial.audio()} after an offer without ice2"


async def no_ice(trial: Trial) -> str:
    trial.set_ice(mode="off", relay_only=False, udp=True, required=False, precondition=False)
    await trial.connect_or_skip("a call without ICE")
    if audio_of(trial.theirs[0].sdp).candidates:
        raise FailedError("it answers an offer without ICE with candidates (RFC 8839 §4.3.2)")
    return f"{await trial.audio()} as plain RTP"


async def lite(trial: Trial) -> str:
    """Offer as a lite agent. The peer must then take the controlling role, and nominate."""
    trial.set_ice(mode="lite", stun=(), turn=(), relay_only=False, dialect="rfc8445")
    await trial.connect()
    theirs = trial.peer_ice()
    if theirs.lite:
        raise SkippedError("the peer is lite too, so nobody checks")
    try:
        pair = await trial.path("as the full agent it must nominate (RFC 8445 §6.1.1), and did not")
    except FailedError:
        hidden = all(is_private(c.address) for c in audio_of(trial.ours[0].sdp).candidates)
        if hidden and not all(is_private(c.address) for c in theirs.candidates):
            raise SkippedError(
                "our addresses are private, so its checks may not reach us"
            ) from None
        raise
    if any(entry.text.startswith("role conflict") for entry in trial.call.trace):
        raise FailedError(
            "it stays controlled against a lite offer (RFC 8445 §6.1.1), and nominated only after "
            "our 487: with a lite agent that sends none, nobody would"
        )
    return f"it nominated {in_words(pair)}, and {await trial.audio()}"


async def peer_controls(trial: Trial) -> str:
    """Send an INVITE without SDP. The peer then makes the offer, so it must control."""
    await trial.connect(late_offer=True)
    pair = await trial.path("as the offerer it must nominate (RFC 8445 §6.1.1), and did not")
    if pair.role == "controlling" and not trial.peer_ice().lite:
        raise FailedError(
            "it made the offer, yet left the controlling role to us (RFC 8445 §6.1.1)"
        )
    return f"we were {pair.role}, and {await trial.audio()} on {in_words(pair)}"


async def direct_path(trial: Trial) -> str:
    """Let the peer control, and see that it does not choose a relay if a direct pair works."""
    await trial.connect(late_offer=True)
    pair = await trial.path()
    if pair.role == "controlling":
        raise SkippedError("the peer left the choice to us")
    if RELAY not in (pair.local.type, pair.remote.type):
        offered = [*trial.peer_ice().candidates, *audio_of(trial.ours[0].sdp).candidates]
        if not any(candidate.type == RELAY for candidate in offered):
            raise SkippedError("neither side has a relay, so there was no wrong choice to make")
        return f"it chose {in_words(pair)}, and not a relay"
    valid = [e.text for e in trial.call.trace if e.layer == "ice" and e.text.startswith("valid ")]
    if direct := [text for text in valid if RELAY not in text]:
        raise FailedError(f"it chose {in_words(pair)}, although we found {direct[0]}")
    raise SkippedError("it chose a relay, and our checks found no direct pair either")


def _move_default(trial: Trial, text: str, *, listed: bool) -> str:
    """Point `c=` and `m=` at a spare port of ours, which ICE will not select.

    With `listed`, that port is added as a candidate. Without, the SDP looks as if an ALG had
    rewritten it.
    """
    description = sdp.parse(text)
    media = audio_of(description)
    host = next((c for c in media.candidates if c.type == HOST and c.transport == UDP), None)
    if host is None:
        return text
    ip, port = trial.spare_port(host.address)
    if any(c.component == 2 for c in media.candidates):
        media.rtcp = description.destination_of(media, 2)
    media.connection = ip
    if listed:
        media.candidates = [*media.candidates, Candidate("spare", 1, UDP, 255, ip, port, HOST)]
    return re.sub(r"(?m)^m=audio \d+", f"m=audio {port}", str(description), count=1)


async def peer_final_offer(trial: Trial) -> str:
    """Make the selected pair differ from the default one, and expect the peer's final offer."""
    hook = editing_sdp(partial(_move_default, trial, listed=True), "ACK", "PRACK")
    await trial.connect(hook, late_offer=True)
    pair = await trial.path()
    if pair.role == "controlling":
        raise SkippedError("the peer left the controlling role to us")
    wait = min(trial.patience, FINAL_OFFER_WAIT)
    if not await happens(lambda: len(trial.theirs) > 1, wait):
        if "ice2" in trial.peer_ice().options:
            raise SkippedError("none came, and a peer with ice2 need not send one")
        if trial.config.ice.relay_only or not trial.config.ice.udp:
            raise SkippedError("none came, and with these ICE settings none may have been due")
        raise FailedError(
            f"no final offer came in {wait:g} s, although the selected pair is not the default "
            "one (RFC 5245 §8.1.2)"
        )
    offer = trial.theirs[1]
    words = require_clean("its final offer", list(lint(offer)))
    if not audio_of(offer.sdp).remote_candidates:
        raise FailedError("its final offer has no a=remote-candidates (RFC 5245 §9.1.2.2)")
    return words


async def our_final_offer(trial: Trial) -> str:
    trial.set_ice(final_offer="always")
    await trial.connect()
    await trial.path()
    await trial.expect(lambda: trial.descriptions("answer received")[1:], "it was not accepted")
    answer = trial.descriptions("answer received")[1]
    words = require_clean("its answer", [*lint(answer), *lint_answer(answer, trial.ours[-1].sdp)])
    description = answer.sdp
    ice = description.ice_of(audio_of(description))
    if ice is None or ice.credentials != trial.peer_ice().credentials:
        raise FailedError("its answer drops or changes the credentials (RFC 5245 §9.2.2)")
    return f"{words}, and {await trial.audio()}"


async def restart(trial: Trial) -> str:
    await trial.connect()
    await trial.path()
    old = trial.peer_ice().credentials
    try:
        await trial.step(trial.call.restart_ice(), "the restart selected no pair")
    except FailedError:
        if len(trial.theirs) == 1 or trial.peer_ice(-1).credentials != old:
            raise
    new = trial.peer_ice(-1).credentials
    if new.ufrag == old.ufrag or new.password == old.password:
        raise FailedError("it answers a restart with its old ufrag or password (RFC 5245 §9.2.1.1)")
    return f"it gave new credentials, and {await trial.audio()}"


async def rewritten_default(trial: Trial) -> str:
    """Send an offer that looks rewritten. The peer may answer ice-mismatch, or go on with ICE."""
    trial.set_ice(final_offer="never")
    await trial.connect(editing_sdp(partial(_move_default, trial, listed=False)))
    if audio_of(trial.theirs[0].sdp).ice_mismatch:
        return "it noticed, and answered a=ice-mismatch"
    await trial.path()
    return f"it went on with ICE, and {await trial.audio()}"


def _tolerates(edit: Callable[[str], str], what: str) -> Scenario:
    """Make a scenario in which the call must work although `edit` has changed our SDP."""

    async def scenario(trial: Trial) -> str:
        trial.set_ice(final_offer="never")
        await trial.connect(editing_sdp(edit))
        await trial.path()
        return f"ICE works and {await trial.audio()} with {what}"

    return scenario


def _with_extension(text: str) -> str:
    return re.sub(r"(?m)^(a=candidate:[^\r]*)", r"\1 x-probe 1", text)


def _with_unknown_transport(text: str) -> str:
    first = r"(?m)^a=candidate:\S+ (\d+) \S+ \d+ ([^\r]*\r\n)"
    return re.sub(first, r"a=candidate:odd \1 X-PROBE 1 \2\g<0>", text, count=1)


def _with_lower_case_transport(text: str) -> str:
    return re.sub(r"(?m)^(a=candidate:\S+ \d+) UDP", r"\1 udp", text)


def _with_unknown_option(text: str) -> str:
    if "a=ice-options:" in text:
        return re.sub(r"(?m)^a=ice-options:[^\r]*", r"\g<0> xprobe", text)
    return text.replace("\r\nm=", "\r\na=ice-options:xprobe\r\nm=", 1)


def _with_session_credentials(text: str) -> str:
    pattern = r"(?m)^a=ice-(?:ufrag|pwd):[^\r]*\r\n"
    lines = "".join(re.findall(pattern, text)[:2])
    return re.sub(pattern, "", text).replace("\r\nm=", f"\r\n{lines}m=", 1)


SCENARIOS: dict[str, Scenario] = {
    "ice-call": ice_call,
    "time-to-path": time_to_path,
    "rfc5245": rfc5245,
    "no-ice": no_ice,
    "lite": lite,
    "peer-controls": peer_controls,
    "direct-path": direct_path,
    "peer-final-offer": peer_final_offer,
    "our-final-offer": our_final_offer,
    "restart": restart,
    "rewritten-default": rewritten_default,
    "candidate-extension": _tolerates(_with_extension, "an unknown extension on each candidate"),
    "candidate-transport": _tolerates(_with_unknown_transport, "a candidate of unknown transport"),
    "candidate-case": _tolerates(_with_lower_case_transport, "udp in lower case"),
    "unknown-option": _tolerates(_with_unknown_option, "an unknown ICE option"),
    "session-credentials": _tolerates(_with_session_credentials, "credentials at session level"),
}
