"""A user's own scenarios, and what they are given."""

import asyncio
import re
import sys

import pytest

from sipua import UsageError
from sipua.probe import scenario
from sipua.probe.party import MAX_REQUESTS
from sipua.probe.scenarios import load_scenarios
from sipua.probe.trial import MAX_PARTIES
from tests.manual import block
from tests.sim.server import PASSWORD
from tests.sim.world import simulated
from tests.sipua.probe.servers import probe_server, serve


async def run_own(world, *own):
    return list((await probe_server(world, [s.name for s in own], own=own)).values())


@pytest.mark.parametrize("leaks", [False, True])
@simulated
async def test_the_manuals_scenario(world, tmp_path, leaks):
    (tmp_path / "ours.py").write_text(block("scenarios.md", "@scenario"))
    serve(world).rewrite = lambda message: leaks or message.set("P-Preferred-Identity")

    (result,) = await run_own(world, *load_scenarios(str(tmp_path / "ours.py")))

    assert (result.name, result.outcome) == ("withheld-number", "fail" if leaks else "pass")
    assert (result.reference, bool(result.messages)) == (
        ("RFC 3325 §6", True) if leaks else ("", False)
    )
    assert result.facts == {"anonymous caller": '"Anonymous" <sip:anonymous@anonymous.invalid>'}


@simulated
async def test_messages_are_as_on_the_wire_but_for_secrets(world):
    serve(world)

    @scenario()
    async def look(trial):
        alice, bob = await trial.party(0), await trial.party(1)
        alice.intercept(lambda text: text.replace("Subject: a", "s: b"))
        await alice.connect(bob, headers={"Subject": "a"})
        (sent,), (arrived,) = alice.sent("INVITE"), bob.received("INVITE")
        assert ("subject", "b") in sent.headers and arrived.header("Subject") == "b"
        assert (len(sent.values("Via")), len(arrived.values("Via"))) == (1, 2)
        assert arrived.sdp.media[0].ice_pwd not in str(arrived) + repr(arrived)
        assert (await alice.receives("INVITE", range(200, 300))).time > sent.time
        signed = alice.sent("REGISTER")[-1]
        assert signed.header("Authorization") is None and "response=" not in str(signed)
        assert PASSWORD not in str(signed.headers) and "authorization" not in dict(signed.headers)
        assert (await alice.request("OPTIONS", alice.call)).status == 200

    (result,) = await run_own(world, look)

    assert result.outcome == "pass", result.evidence


@simulated
async def test_scenarios_that_run_together_see_only_their_own_calls(world):
    server = serve(world)

    def labelled(label):
        @scenario(name=label, together=True)
        async def own(trial):
            alice, bob = await trial.party(0), await trial.party(1)
            alice.intercept(lambda text: text.replace("Subject: x", f"Subject: {label}"))
            await alice.connect(bob, headers={"Subject": "x"})
            await trial.hear(alice.call, bob.call)
            return f"{[m.header('Subject') for m in bob.received('INVITE')]} {len(bob.agent.calls)}"

        return own

    results = await run_own(world, *map(labelled, "abc"))

    assert [r.evidence[:5] for r in results] == ["['a']", "['b']", "['c']"]
    assert results[0].evidence.endswith(" 3") and len(server.requests("INVITE")) == 3


@simulated
async def test_a_slip_in_a_scenario_fails_it_alone_and_names_the_line(world):
    server = serve(world)

    @scenario()
    async def slip(trial):
        alice = await trial.party()
        return alice.received("INVITE")[0]

    @scenario()
    async def endless(trial):
        await trial.happens(lambda: False, 10**6)

    @scenario()
    async def third(trial):
        await trial.party(2)

    results = await run_own(world, slip, endless, third)

    assert [result.outcome for result in results] == ["fail", "fail", "skip"]
    assert re.search(r"IndexError.*line \d+: return alice.received", results[0].evidence)
    assert not any(server.bindings.values())


async def exits(trial):
    sys.exit(0)


async def fails_as_in_pytest(trial):
    pytest.fail("no")


async def awaits_what_is_cancelled(trial):
    job = asyncio.get_running_loop().create_future()
    job.cancel()
    await job


async def hangs(trial):
    await asyncio.Event().wait()


async def says_false(trial):
    return False


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (exits, r"SystemExit.*sys.exit\(0\)"),
        (fails_as_in_pytest, "Failed: no"),
        (awaits_what_is_cancelled, "CancelledError.*await job"),
        (hangs, r"did not end in 48 s.*line \d+: await asyncio.Event"),
        (says_false, "returned False"),
    ],
)
@simulated
async def test_however_a_scenario_goes_wrong_it_fails_and_the_run_goes_on(world, steps, words):
    serve(world)

    first, second = await run_own(world, scenario()(steps), scenario(name="next")(says_false))

    assert first.outcome == "fail" and re.search(words, first.evidence) and second.name == "next"


async def many_parties(trial):
    for _ in range(MAX_PARTIES + 1):
        await trial.party()


async def many_requests(trial):
    alice = await trial.party()
    for _ in range(MAX_REQUESTS + 1):
        await alice.request("OPTIONS")


async def unknown_setting(trial):
    await trial.party(0, {"ice.colour": "red"})


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (scenario()(many_parties), "parties at most"),
        (scenario()(many_requests), "requests at most"),
        (scenario()(unknown_setting), "no setting 'ice.colour'"),
        (scenario(name="hold")(many_parties), "already"),
        (scenario(needs=["nothing"])(many_parties), "no check before it"),
    ],
)
@simulated
async def test_misuse_ends_the_run_with_its_cause(world, own, words):
    serve(world)

    with pytest.raises(UsageError, match=words):
        await run_own(world, own)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def (", "SyntaxError"),
        ("x = 1\n1 / 0", r"ZeroDivisionError.*line 2"),
        ("", "has no function"),
        ("from sipua.probe import scenario\n@scenario\nasync def f(t): pass", "brackets"),
        ("from sipua.probe import scenario\n@scenario()\ndef f(t): pass", "async function"),
    ],
)
def test_a_file_that_cannot_be_used(tmp_path, text, words):
    (tmp_path / "ours.py").write_text(text)

    with pytest.raises(UsageError, match=words):
        load_scenarios(str(tmp_path / "ours.py"))
