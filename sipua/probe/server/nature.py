"""Whether a call works at all, and what the server is: what it does to messages and to audio."""

import re
from collections.abc import Iterable
from statistics import mean

import sdp
from sipua.config import enabled_codecs, next_hop_of
from sipua.errors import CallError
from sipua.probe import FailedError, SkippedError, Trial, TrialParty, WireMessage
from sipua.probe.bench import NEEDS_ICE
from sipua.probe.party import FINAL
from sipua.probe.scenarios import Scenario
from sipua.probe.server import calling, registrar
from sipua.probe.server.calling import connected, first_invites, is_proxied, parties, plain
from sipua.probe.steps import SUCCESS, audio_of, description, listed, require_valid
from sipua.sip.fields import NameAddress, number

Lines = dict[str, list[str]]


@plain("RFC 3665 §3.2", needs=["register"])
async def call(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.connect(bob)
    trial.fact("kind", "proxy" if is_proxied(alice, bob) else "B2BUA")
    trial.fact("INVITE challenged", "yes" if alice.received("INVITE", (401, 407)) else "no")
    sent, arrived = first_invites(alice, bob)
    trial.fact("INVITE delay, ms", round(1000 * (arrived.time - sent.time), 1))
    return f"{alice.name} calls {bob.name}, who answers"


@plain("RFC 3261 §12.1, §16.7", needs=["call"])
async def record_route(trial: Trial) -> str:
    """Both ends must have the same route set, and the ACK must get through by it."""
    alice, bob = await parties(trial)
    await alice.connect(bob)
    if is_proxied(alice, bob):
        told = bob.received("INVITE")[0].values("Record-Route")
        echoed = alice.received("INVITE", SUCCESS)[0].values("Record-Route")
        trial.fact("record-routes", "yes" if told else "no")
        if bool(told) != bool(echoed) or (len(echoed) < len(told) and not await _acked(trial, bob)):
            raise FailedError(
                f"the INVITE reached {bob.name} with {len(told)} Record-Route, and the 200 reached "
                f"{alice.name} with {len(echoed)}, so the two ends have different routes"
            )
    if not await _acked(trial, bob):
        routes = alice.received("INVITE", SUCCESS)[0].values("Record-Route")
        how = "by its Record-Route" if routes else "with no Record-Route to follow"
        raise FailedError(f"no ACK reached {bob.name}, {how}")
    return "the two ends agree on the route, and the ACK arrives"


async def _acked(trial: Trial, bob: TrialParty) -> bool:
    return await trial.happens(lambda: bob.received("ACK"), trial.patience)


@plain("RFC 3264 §6.1", needs=["record-route"], alone=True)
async def audio(trial: Trial) -> str:
    # G.711 has no delay of its own, so what is left is the server's.
    g711 = [c.name for c in enabled_codecs(trial.config.media) if c.name in ("PCMU", "PCMA")]
    codec = next(iter(g711), None)
    alice, bob = await connected(trial, codec=codec)
    try:
        return await _measure(trial, alice, bob)
    except FailedError:
        # A server need not find a phone behind a NAT that has no ICE, if ICE finds it.
        if not calling.is_behind_nat(alice) or alice.agent.config.ice.mode != "off":
            raise
    await calling.both(alice.close(), bob.close())
    with_ice = {"ice.mode": "full"}
    words = await _measure(trial, *await connected(trial, with_ice, with_ice, codec=codec))
    trial.fact(NEEDS_ICE, "yes: behind this NAT, a phone without it gets no audio")
    return f"with ICE only, {words}"


async def _measure(trial: Trial, alice: TrialParty, bob: TrialParty) -> str:
    ways = await calling.both(trial.hear(alice.call, bob.call), trial.hear(bob.call, alice.call))
    direct = calling.is_direct(alice, bob) and calling.is_direct(bob, alice)
    trial.fact("media", "from phone to phone" if direct else "anchored")
    delay = mean(heard.delay_ms or 0 for heard in ways)
    buffered = mean(party.call.stats.buffer_ms for party in (alice, bob))
    trial.fact("audio delay, ms", round(delay))
    trial.fact("audio delay less our jitter buffer, ms", max(round(delay - buffered), 0))
    return f"each hears the other's tune, {delay:.0f} ms after it was played"


@plain("RFC 3261 §16.6", needs=["call"])
async def headers(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.connect(bob, headers={"X-Probe": "1"})
    sent, arrived = first_invites(alice, bob)
    _compare(trial, "INVITE fields", _fields(sent), _fields(arrived))
    answers = bob.sent("INVITE", SUCCESS)[0], alice.received("INVITE", SUCCESS)[0]
    _compare(trial, "200 fields", *map(_fields, answers))
    caller = NameAddress.parse(arrived.header("From") or "").uri.name
    same = caller == NameAddress.parse(sent.header("From") or "").uri.name
    trial.fact("caller's number", "kept" if same else "replaced")
    return "the facts say which header fields it adds, drops and changes"


@plain("RFC 3264 §6", needs=["call"], name="sdp")
async def sdp_lines(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.connect(bob)
    offers = description(alice, "sent"), description(bob, "received")
    answers = description(bob, "sent"), description(alice, "received")
    _compare(trial, "offer lines", *map(_lines, offers))
    _compare(trial, "answer lines", *map(_lines, answers))
    trial.fact(
        "codecs that the callee is offered",
        ", ".join(dict.fromkeys(f.name for f in audio_of(offers[1]).formats)),
    )
    # What is wrong with candidates is for the checks of ICE to tell.
    for session in (offers[1], answers[1]):
        for level in (session, *session.media):
            for name in ("candidate", "ice-ufrag", "ice-pwd"):
                level.set_attributes(name, [])
    offer = require_valid(f"the offer that {bob.name} got", offers[1])
    return f"{offer}, and {require_valid('the answer', answers[1], offers[0])}"


def _fields(message: WireMessage) -> Lines:
    return _grouped(field for field in message.headers if field[0] != "content-length")


def _lines(session: sdp.SessionDescription) -> Lines:
    lines = (line for level in (session, *session.media) for line in level.lines)
    return _grouped(
        (f"a={value.partition(':')[0]}" if kind == "a" else f"{kind}=", value)
        for kind, value in lines
    )


def _grouped(pairs: Iterable[tuple[str, str]]) -> Lines:
    """The values by name, without the white space that a server is free to change."""
    grouped: Lines = {}
    for name, value in pairs:
        grouped.setdefault(name, []).extend(re.sub(r"\s", "", value).split(","))
    return grouped


def _compare(trial: Trial, what: str, before: Lines, after: Lines) -> None:
    common = before.keys() & after.keys()
    changes = {
        "adds": after.keys() - common,
        "drops": before.keys() - common,
        "changes": {name for name in common if sorted(before[name]) != sorted(after[name])},
    }
    words = [f"{verb} {listed(names)}" for verb, names in changes.items() if names]
    trial.fact(what, "; ".join(words) or "untouched")


@plain("RFC 3261 §16.3, §16.6", needs=["call"])
async def max_forwards(trial: Trial) -> str:
    alice, bob = await parties(trial)
    await alice.dial(bob)
    before, after = (number(m.header("Max-Forwards")) or 0 for m in first_invites(alice, bob))
    proxied = is_proxied(alice, bob)
    if proxied and after >= before:
        raise FailedError(f"it forwards Max-Forwards {before} as {after}, so a loop never ends")
    if not proxied:
        trial.fact("Max-Forwards", "counted down" if after < before else "begun anew")
        raise SkippedError("only a proxy must count it down")
    alice.intercept(
        lambda text: (
            re.sub(r"(?m)^Max-Forwards: \d+", "Max-Forwards: 0", text)
            if text.startswith("INVITE")
            else None
        )
    )
    if (status := await calling.refusal(alice, bob)) != 483:
        did = f"gets {status}" if status else "is forwarded"
        raise FailedError(f"an INVITE with Max-Forwards: 0 {did}, where 483 is required")
    return "it counts down, and refuses with 483 at 0"


@plain("RFC 3264 §6.1", needs=["audio", *calling.REFUSABLE], alone=True)
async def transcoding(trial: Trial) -> str:
    """Give the two parties no codec in common."""
    alice, bob = await parties(trial, {"media.codecs": "PCMU"}, {"media.codecs": "PCMA"})
    try:
        await alice.connect(bob)
    except CallError as error:
        if not alice.received("INVITE", FINAL):
            raise
        trial.fact("transcodes", "no")
        return f"a call from PCMU to PCMA is refused with {error.status}"
    trial.fact("transcodes", "yes")
    await calling.hear_each_other(trial, alice, bob)
    return "PCMU on one side and PCMA on the other hear each other"


def _transport(name: str, *kinds: str) -> Scenario:
    @plain("RFC 3261 §18", needs=["callee-bye"], alone=True, name=name)
    async def transport(trial: Trial) -> str:
        """Register over it, and take a call there from a party on its usual transport."""
        usual = [next_hop_of(account).transport or "udp" for account in trial.config.accounts]
        account = next((n for n, kind in enumerate(usual) if kind in kinds), None)
        if account is None and name == "websocket":
            raise SkippedError("it has no usual port: give an account with ;transport=ws or wss")
        account, kind = (1, name) if account is None else (account, usual[account])
        try:
            bob = await registrar.over(trial, account, kind)
        except SkippedError:
            trial.fact(f"SIP over {name.upper()}", "no")
            raise
        trial.fact(f"SIP over {name.upper()}", "yes")
        alice = await trial.party(0 if account else 1)
        await alice.connect(bob)
        await bob.receives("ACK")
        await bob.call.hangup()
        await alice.receives("BYE")
        return f"{bob.name} registers, takes a call and ends it over {kind.upper()}"

    return transport


def _hanging_up(name: str, who: int) -> Scenario:
    @plain("RFC 3261 §15.1", needs=["record-route"], name=name)
    async def hanging_up(trial: Trial) -> str:
        both = await connected(trial)
        leaver, other = both[who], both[1 - who]
        await leaver.call.hangup()
        await other.receives("BYE")
        calling.require_status(await leaver.receives("BYE", FINAL), 200)
        return f"{leaver.name} hangs up, and the BYE reaches {other.name}"

    return hanging_up


bye, callee_bye = _hanging_up("bye", 0), _hanging_up("callee-bye", 1)
udp, tcp, tls = (_transport(name, name) for name in ("udp", "tcp", "tls"))
websocket = _transport("websocket", "ws", "wss")
