"""Scenarios for a peer's ICE: roles, final offers, restarts, and SDP that is odd but allowed."""

import re
from collections.abc import Callable
from functools import partial

import sdp
from ice.address import is_private
from ice.candidate import HOST, RELAY, UDP, Candidate
from sipua.probe import FailedError, SkippedError, Trial
from sipua.probe.peer.calling import after_call, audio, connect, connect_or_skip, path, peer_ice
from sipua.probe.scenarios import Scenario
from sipua.probe.station import role_conflicts, valid_pairs
from sipua.probe.steps import (
    LITE,
    WITHOUT_ICE,
    audio_of,
    description,
    editing_sdp,
    ice_of,
    in_words,
    last_exchange,
    later_offers,
    require_valid,
    sdp_in,
    with_sdp,
)

SLOW_PATH = 2.0
FINAL_OFFER_WAIT = 5.0
NO_FINAL_OFFER = {"ice.final_offer": "never"}


@after_call("RFC 8839 §4.3.2")
async def ice_call(trial: Trial) -> str:
    us = await connect(trial)
    try:
        pair = await path(us)
    except SkippedError as error:
        raise FailedError(str(error)) from None
    return f"{await audio(trial, us)} on {in_words(pair)}"


@after_call("RFC 8445 §8.1.1")
async def time_to_path(trial: Trial) -> str:
    """Measure the time from the answer to the selection of a pair."""
    us = await connect(trial)
    seconds = (await path(us)).time - with_sdp(us, "received")[0].time
    words = f"a pair was selected {seconds * 1000:.0f} ms after the answer"
    if seconds > SLOW_PATH:
        raise FailedError(f"{words}, which is over {SLOW_PATH:g} s")
    return words


@after_call("RFC 5245 §5")
async def rfc5245(trial: Trial) -> str:
    us = await connect(trial, {"ice.dialect": "rfc5245"})
    await path(us)
    return f"{await audio(trial, us)} after an offer without ice2"


@after_call("RFC 8839 §4.3.2")
async def no_ice(trial: Trial) -> str:
    us = await connect_or_skip(trial, WITHOUT_ICE, "a call without ICE")
    if audio_of(description(us, "received")).candidates:
        raise FailedError("it answers an offer without ICE with candidates")
    return f"{await audio(trial, us)} as plain RTP"


@after_call("RFC 8445 §6.1.1")
async def lite(trial: Trial) -> str:
    """Offer as a lite agent. The peer must then take the controlling role, and nominate."""
    us = await connect(trial, LITE)
    theirs = peer_ice(us)
    if theirs.lite:
        raise SkippedError("the peer is lite too, so nobody checks")
    try:
        pair = await path(us, "as the full agent it must nominate, and did not")
    except FailedError:
        hidden = all(is_private(c.address) for c in audio_of(description(us, "sent")).candidates)
        if hidden and not all(is_private(c.address) for c in theirs.candidates):
            raise SkippedError(
                "our addresses are private, so its checks may not reach us"
            ) from None
        raise
    if role_conflicts(us.call):
        raise FailedError(
            "it stays controlled against a lite offer, and nominated only after our 487: with a "
            "lite agent that sends none, nobody would"
        )
    return f"it nominated {in_words(pair)}, and {await audio(trial, us)}"


@after_call("RFC 8445 §6.1.1")
async def peer_controls(trial: Trial) -> str:
    """Send an INVITE without SDP. The peer then makes the offer, so it must control."""
    us = await connect(trial, late_offer=True)
    pair = await path(us, "as the offerer it must nominate, and did not")
    if pair.role == "controlling" and not peer_ice(us).lite:
        raise FailedError("it made the offer, yet left the controlling role to us")
    return f"we were {pair.role}, and {await audio(trial, us)} on {in_words(pair)}"


@after_call("RFC 8445 §8.1.1")
async def direct_path(trial: Trial) -> str:
    """Let the peer control, and see that it does not choose a relay if a direct pair works."""
    us = await connect(trial, late_offer=True)
    pair = await path(us)
    if pair.role == "controlling":
        raise SkippedError("the peer left the choice to us")
    if RELAY not in (pair.local.type, pair.remote.type):
        offered = [*peer_ice(us).candidates, *audio_of(description(us, "sent")).candidates]
        if not any(candidate.type == RELAY for candidate in offered):
            raise SkippedError("neither side has a relay, so there was no wrong choice to make")
        return f"it chose {in_words(pair)}, and not a relay"
    if direct := [valid for valid in valid_pairs(us.call) if not valid.relayed]:
        raise FailedError(f"it chose {in_words(pair)}, although we found {direct[0]} valid")
    raise SkippedError("it chose a relay, and our checks found no direct pair either")


def _move_default(trial: Trial, text: str, *, listed: bool) -> str:
    """Point `c=` and `m=` at a spare port of ours, which ICE will not select.

    With `listed`, that port is added as a candidate. Without, the SDP looks as if an ALG had
    rewritten it.
    """
    session = sdp.parse(text)
    media = audio_of(session)
    host = next((c for c in media.candidates if c.type == HOST and c.transport == UDP), None)
    if host is None:
        return text
    ip, port = trial.spare_port(host.address)
    if any(c.component == 2 for c in media.candidates):
        media.rtcp = session.destination_of(media, 2)
    media.connection = ip
    if listed:
        media.candidates = [*media.candidates, Candidate("spare", 1, UDP, 255, ip, port, HOST)]
    return re.sub(r"(?m)^m=audio \d+", f"m=audio {port}", str(session), count=1)


@after_call("RFC 5245 §8.1.2")
async def peer_final_offer(trial: Trial) -> str:
    """Make the selected pair differ from the default one, and expect the peer's final offer."""
    hook = editing_sdp(partial(_move_default, trial, listed=True), "ACK", "PRACK")
    us = await connect(trial, hook=hook, late_offer=True)
    if (await path(us)).role == "controlling":
        raise SkippedError("the peer left the controlling role to us")
    wait = min(trial.patience, FINAL_OFFER_WAIT)
    if not await trial.happens(lambda: later_offers(us, "received"), wait):
        if "ice2" in peer_ice(us).options:
            raise SkippedError("none came, and a peer with ice2 need not send one")
        if trial.config.ice.relay_only or not trial.config.ice.udp:
            raise SkippedError("none came, and with these ICE settings none may have been due")
        raise FailedError(
            f"no final offer came in {wait:g} s, although the selected pair is not the default one"
        )
    offer = sdp_in(later_offers(us, "received")[0])
    words = require_valid("its final offer", offer)
    if not audio_of(offer).remote_candidates:
        raise FailedError("its final offer has no a=remote-candidates", "RFC 5245 §9.1.2.2")
    return words


@after_call("RFC 5245 §9.2.2")
async def our_final_offer(trial: Trial) -> str:
    us = await connect(trial, {"ice.final_offer": "always"})
    await path(us)
    offer, answer = map(sdp_in, await last_exchange(trial, us))
    words = require_valid("its answer", answer, offer)
    ice = ice_of(answer)
    if ice is None or ice.credentials != peer_ice(us).credentials:
        raise FailedError("its answer drops or changes the credentials")
    return f"{words}, and {await audio(trial, us)}"


@after_call("RFC 5245 §9.2.1.1")
async def restart(trial: Trial) -> str:
    us = await connect(trial)
    await path(us)
    old, before = peer_ice(us).credentials, len(with_sdp(us, "received"))
    try:
        await trial.step(us.call.restart_ice(), "the restart selected no pair")
    except FailedError:
        if len(with_sdp(us, "received")) == before or peer_ice(us, -1).credentials != old:
            raise
    new = peer_ice(us, -1).credentials
    if new.ufrag == old.ufrag or new.password == old.password:
        raise FailedError("it answers a restart with its old ufrag or password")
    return f"it gave new credentials, and {await audio(trial, us)}"


@after_call("RFC 8839 §4.2.5")
async def rewritten_default(trial: Trial) -> str:
    """Send an offer that looks rewritten. The peer may answer ice-mismatch, or go on with ICE."""
    hook = editing_sdp(partial(_move_default, trial, listed=False))
    us = await connect(trial, NO_FINAL_OFFER, hook)
    if audio_of(description(us, "received")).ice_mismatch:
        return "it noticed, and answered a=ice-mismatch"
    await path(us)
    return f"it went on with ICE, and {await audio(trial, us)}"


def _tolerates(name: str, section: str, edit: Callable[[str], str], what: str) -> Scenario:
    """Make a scenario in which the call must work although `edit` has changed our SDP."""

    @after_call(f"RFC 8839 §{section}", name=name)
    async def tolerates(trial: Trial) -> str:
        us = await connect(trial, NO_FINAL_OFFER, editing_sdp(edit))
        await path(us)
        return f"ICE works and {await audio(trial, us)} with {what}"

    return tolerates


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


candidate_extension = _tolerates(
    "candidate-extension", "5.1", _with_extension, "an unknown extension on each candidate"
)
candidate_transport = _tolerates(
    "candidate-transport", "5.1", _with_unknown_transport, "a candidate of unknown transport"
)
candidate_case = _tolerates(
    "candidate-case", "5.1", _with_lower_case_transport, "udp in lower case"
)
unknown_option = _tolerates("unknown-option", "5.6", _with_unknown_option, "an unknown ICE option")
session_credentials = _tolerates(
    "session-credentials", "5.4", _with_session_credentials, "credentials at session level"
)
