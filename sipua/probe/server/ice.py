"""Scenarios for ICE through a server, which may pass it on, end it itself, or remove it.

Each of those is allowed. What breaks calls is doing one of them by halves.
"""

from functools import partial

import sdp
from ice.description import Credentials, Description
from sipua import Part, events
from sipua.probe import FailedError, SkippedError, Trial, TrialParty, scenario
from sipua.probe.server import calling
from sipua.probe.server.calling import connected, hear_each_other, parties
from sipua.probe.server.features import encrypted
from sipua.probe.station import role_conflicts
from sipua.probe.steps import (
    LITE,
    SUCCESS,
    audio_of,
    description,
    ice_of,
    in_words,
    last_exchange,
    later_offers,
    require_valid,
    sdp_in,
    tokens,
    with_sdp,
)

PASSED, ENDED, REMOVED = "passed on", "ended by the server", "removed"
TRICKLE = "trickle-ice"
SETTINGS = {"ice.final_offer": "never"}  # so that only one check depends on the final offer

with_path = partial(scenario, needs=["ice-path"], settings=SETTINGS)


def _attributes(session: sdp.SessionDescription, name: str) -> list[str]:
    return [*audio_of(session).attributes(name), *session.attributes(name)]


def _treatment(sender: TrialParty, receiver: TrialParty) -> str:
    """What has become of the ICE in the sender's first SDP. Fails if it has come in part."""
    sent, arrived = description(sender, "sent"), description(receiver, "received")
    parts = {name: _attributes(arrived, name) for name in ("ice-ufrag", "ice-pwd", "candidate")}
    missing = [f"a={name}" for name, values in parts.items() if not values]
    if len(missing) == len(parts):
        return REMOVED
    if missing:
        raise FailedError(
            f"the SDP that reaches {receiver.name} has ICE, but no {' or '.join(missing)}"
        )
    kept = [_attributes(sent, name) == parts[name] for name in ("ice-ufrag", "ice-pwd")]
    if any(kept) != all(kept):
        raise FailedError(f"only one of {sender.name}'s ufrag and password reaches {receiver.name}")
    return PASSED if all(kept) else ENDED


def _is_passed(alice: TrialParty, bob: TrialParty) -> bool:
    return _treatment(alice, bob) == PASSED


def _far_ice(party: TrialParty, index: int = 0) -> Description:
    """The ICE that a party has been given. Skips if the call has none."""
    if ice := ice_of(description(party, "received", index)):
        return ice
    if index:
        raise FailedError(f"a later SDP reaches {party.name} without ICE", "RFC 8839 §4.4.2")
    raise SkippedError("the server removes ICE")


def _has_pair(party: TrialParty) -> bool:
    return any(isinstance(event, events.IceSelected) for event in party.events)


async def _paths(alice: TrialParty, bob: TrialParty) -> events.IceSelected:
    """Wait for a pair at the caller, and at the callee too if he has been offered ICE."""
    _far_ice(alice)
    pair = await alice.path()
    if ice_of(description(bob, "received")):
        await bob.path()
    return pair


@scenario("RFC 8839 §4.2.1", needs=["audio"], settings=SETTINGS)
async def ice_candidates(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.dial(bob)
    offer = _treatment(alice, bob)
    await trial.step(bob.call.answer(), f"{bob.name} could not answer")
    await trial.step(alice.call.wait_answered(), "the INVITE got no final answer")
    answer = _treatment(bob, alice)
    mismatch = audio_of(description(bob, "sent")).ice_mismatch
    if (offer == PASSED) != (answer == PASSED) and not mismatch:
        raise FailedError(f"ICE is {offer} in the offer, but {answer} in the answer")
    words = offer if offer == answer else f"{offer} in the offer, and {answer} in the answer"
    if offer == PASSED:
        ours, theirs = (
            {(c.transport, c.transport_address) for c in audio_of(description(*end)).candidates}
            for end in ((alice, "sent"), (bob, "received"))
        )
        words += ", with candidates of its own" * bool(theirs - ours)
        words += ", less some candidates" * bool(ours - theirs)
    elif answer == ENDED and _far_ice(alice).lite:
        words += ", as a lite agent"
    trial.fact("ICE", words)
    return f"ICE is {words}"


@scenario("RFC 8839 §4.2.5", needs=["ice-candidates"], settings=SETTINGS)
async def ice_default(trial: Trial) -> str:
    """A server that rewrites `c=` or `m=` must add its address as a candidate, or remove ICE."""
    alice, bob = await parties(trial)
    await alice.connect(bob)
    # A PBX that steps out of the audio's way does so by re-INVITE, right after the answer.
    await trial.happens(lambda: all(later_offers(p, "received") for p in (alice, bob)), 0.5)
    arrived = ((p, m, sdp_in(m)) for p in (bob, alice) for m in with_sdp(p, "received"))
    given = [(party, message, session) for party, message, session in arrived if ice_of(session)]
    for party, message, session in given:
        default = session.destination_of(audio_of(session))
        if default not in [c.transport_address for c in audio_of(session).candidates]:
            again = "later " * (message in later_offers(party, "received"))
            raise FailedError(
                f"in a {again}{'response' if message.status else message.method} to {party.name}, "
                "c= and m= name an address that is no candidate, at which a phone may give up ICE"
            )
    if not given:
        raise SkippedError("the server removes ICE")
    return "the address in c= and m= is one of the candidates"


@scenario("RFC 8445 §7.3, §8.1", needs=["ice-default"], settings=SETTINGS)
async def ice_path(trial: Trial) -> str:
    alice, bob = await connected(trial)
    _far_ice(alice)
    require_valid(f"the offer that {bob.name} got", description(bob, "received"))
    require_valid("the answer", description(alice, "received"), description(alice, "sent"))
    pair = await _paths(alice, bob)
    await hear_each_other(trial, alice, bob)
    return f"both hear each other, {alice.name} on {in_words(pair)}"


@with_path("RFC 8839 §4.4.1.1.1, §4.4.2.1", together=True)
async def ice_restart(trial: Trial) -> str:
    alice, bob = await connected(trial)
    await _paths(alice, bob)
    old = _far_ice(alice).credentials
    await calling.both(
        _require_new_credentials(trial, alice, old),
        trial.step(alice.call.restart_ice(), "the restart selected no pair"),
    )
    await hear_each_other(trial, alice, bob)
    return "the answer has new credentials, a pair is selected, and both hear"


async def _require_new_credentials(trial: Trial, alice: TrialParty, old: Credentials) -> None:
    await last_exchange(trial, alice)
    new = _far_ice(alice, -1).credentials
    if new.ufrag == old.ufrag or new.password == old.password:
        raise FailedError("a restart is answered with the old ufrag or password")


@scenario("RFC 8839 §4.4.1.2.2, §4.4.2", needs=["ice-path", "update"], settings=SETTINGS)
async def ice_final_offer(trial: Trial) -> str:
    alice, bob = await connected(trial, {"ice.final_offer": "always"})
    await _paths(alice, bob)
    offer, answer = map(sdp_in, await last_exchange(trial, alice))
    named = audio_of(offer).remote_candidates
    arrived = [audio_of(sdp_in(m)).remote_candidates for m in later_offers(bob, "received")]
    if _is_passed(alice, bob) and named not in arrived:
        raise FailedError(f"a=remote-candidates of the final offer does not reach {bob.name}")
    if not _is_passed(alice, bob) and named and named in arrived:
        raise FailedError(
            f"it ends ICE itself, yet passes {alice.name}'s a=remote-candidates on to {bob.name}, "
            "whose candidates they are not"
        )
    if _far_ice(alice, -1).credentials != _far_ice(alice).credentials:
        raise FailedError("the answer to the final offer has other credentials")
    require_valid("the answer to the final offer", answer, offer)
    await hear_each_other(trial, alice, bob)
    return "the final offer is answered with the same credentials, and both hear"


@with_path("RFC 8839 §4.2.1.4, RFC 8445 §6.1.1")
async def ice_lite(trial: Trial) -> str:
    alice, bob = await connected(trial, LITE)
    theirs = _far_ice(alice)
    if _is_passed(alice, bob):
        if not description(bob, "received").ice_lite:
            raise FailedError(f"a=ice-lite does not reach {bob.name}, who must know to nominate")
    elif theirs.lite:
        raise SkippedError("the server is lite too, so nobody checks")
    elif calling.is_behind_nat(alice):
        raise SkippedError("we are behind a NAT, where a lite agent cannot be")
    await trial.happens(lambda: role_conflicts(alice.call) or _has_pair(alice), trial.patience)
    if role_conflicts(alice.call):
        raise FailedError(
            "the other end checks as the controlled agent, although our offer is lite: unless a "
            "phone corrects that with 487, nobody nominates",
            "RFC 8445 §6.1.1",
        )
    if not _has_pair(alice):
        raise FailedError(f"nobody nominated a pair in {trial.patience:g} s", "RFC 8445 §6.1.1")
    pair = await _paths(alice, bob)
    await hear_each_other(trial, alice, bob)
    return f"the other end nominates {in_words(pair)}, and both hear"


@with_path("RFC 8840 §4.4", together=True)
async def ice_trickle(trial: Trial) -> str:
    """Repeat our candidates in an INFO, as if they had been gathered late."""
    alice, bob = await connected(trial)
    ours = ice_of(description(alice, "sent"))
    if not ours or "trickle" not in ours.options:
        raise SkippedError("our own offer does not announce trickle")
    answer = alice.received("INVITE", SUCCESS)[0]
    tagged = TRICKLE in tokens(answer, "Supported") | tokens(answer, "Recv-Info")
    if not tagged or "trickle" not in _far_ice(alice).options:
        trial.fact("trickle", "not announced")
        raise SkippedError("the answer does not announce trickle, so no phone will use it")
    fragment = _fragment(description(alice, "sent"))
    headers = {"Info-Package": TRICKLE, "Content-Disposition": "Info-Package"}
    body = Part("application/trickle-ice-sdpfrag", fragment)
    response = await alice.request("INFO", alice.call, headers=headers, body=body)
    calling.require_status(response, 200)

    def arrived() -> bool:
        infos = (m for m in bob.received("INFO") if m.header("Info-Package") == TRICKLE)
        return any(set(fragment.splitlines()) <= set(m.body.splitlines()) for m in infos)

    passed = _is_passed(alice, bob)
    if passed and not await trial.happens(arrived):
        raise FailedError(f"trickle is announced, but the candidates do not reach {bob.name} whole")
    if not passed and arrived():
        raise FailedError(
            f"it ends ICE itself and announces trickle, yet passes {alice.name}'s candidates on to "
            f"{bob.name}, who has no use for them"
        )
    trial.fact("trickle", "passed on" if passed else "taken by the server")
    return f"an INFO with candidates {f'reaches {bob.name}' if passed else 'is accepted'}"


def _fragment(session: sdp.SessionDescription) -> bytes:
    lines = [
        *(f"a={name}:{_attributes(session, name)[0]}" for name in ("ice-ufrag", "ice-pwd")),
        "m=audio 9 RTP/AVP 0",
        *(f"a={name}:{v}" for name in ("mid", "candidate") for v in _attributes(session, name)),
    ]
    return "".join(f"{line}\r\n" for line in lines).encode()


@with_path("RFC 5761 §5.1.1", together=True)
async def rtcp_mux(trial: Trial) -> str:
    if not trial.config.media.rtcp_mux:
        raise SkippedError("media.rtcp_mux is off")
    alice, bob = await connected(trial)
    offered = audio_of(description(bob, "received")).rtcp_mux
    accepted = audio_of(description(bob, "sent")).rtcp_mux
    told = audio_of(description(alice, "received")).rtcp_mux
    end_to_end = _is_passed(alice, bob) or calling.is_direct(bob, alice)
    if end_to_end and accepted != told:
        user, other = (bob, alice) if accepted else (alice, bob)
        raise FailedError(f"{user.name} takes rtcp-mux as agreed, and {other.name} does not")
    words = {
        (True, True): "on both legs",
        (True, False): "towards the callee only",
        (False, True): "towards the caller only",
        (False, False): "removed",
    }[offered, told]
    trial.fact("rtcp-mux", words)
    await hear_each_other(trial, alice, bob)
    return f"rtcp-mux is {words}, and both hear"


@scenario("RFC 5763 §5, §6.7.1", needs=["ice-path", *calling.REFUSABLE], settings=SETTINGS)
async def ice_dtls(trial: Trial) -> str:
    """ICE and DTLS together, as a browser has them."""
    return await encrypted(trial, "dtls", "DTLS with ICE")
