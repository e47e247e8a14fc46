"""Calls on random networks. `python -m tests.sim.random_calls FIRST COUNT` runs those seeds."""

import asyncio
import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.sim import NATS, Conditions, simulate

REPLAY = "replay it with: python -m tests.sim.random_calls {} 1"


def direct_path_exists(sides):
    """From first principles. Each side is (NAT, whether it knows its outer address)."""
    if any(nat == "udp-blocked" for nat, _ in sides):
        return False

    def reachable_from(nat, knows, other_nat, other_knows):
        if nat == "none" or not knows:
            return nat == "none"
        if nat == "address-restricted":
            return other_knows or other_nat == "none"
        if nat == "port-restricted":
            return other_nat == "none" or (other_knows and other_nat != "symmetric")
        return nat == "full-cone"

    one, other = sides
    return reachable_from(*one, *other) or reachable_from(*other, *one)


def path_exists(nats, servers):
    sides = [(nat, server != "none") for nat, server in zip(nats, servers, strict=True)]
    if direct_path_exists(sides) or servers == ["turn", "turn"]:
        return True
    # One relay serves if the other side has UDP, and an address that a permission can name.
    return any(
        server == "turn" and nat != "udp-blocked" and (knows or nat == "none")
        for server, (nat, knows) in zip(servers, reversed(sides), strict=True)
    )


async def random_call(world):
    rng = world.rng
    nats = [rng.choice(list(NATS)) for _ in range(2)]
    servers = [rng.choice(["none", "stun", "turn", "turn"]) for _ in range(2)]
    world.turn, world.proxy  # noqa: B018
    phones = [
        await world.phone(
            user,
            nat,
            stun=server == "stun",
            turn=server == "turn",
            media__rtcp_mux=rng.random() < 0.7,
            media__ptime=60,  # fewer packets, so more calls
            ice__dialect=rng.choice(["rfc8445", "rfc5245"]),
            ice__trickle=rng.choice(["off", "half", "full"]),
            ice__early=rng.choice(["off", "off", "on"]),
            sip__keepalive=5,
        )
        for user, nat, server in zip(("alice", "bob"), nats, servers, strict=True)
    ]
    world.internet.conditions = conditions = Conditions(
        rng.uniform(0.002, 0.1), rng.uniform(0, 0.05), rng.uniform(0, 0.2), rng.uniform(0, 0.05)
    )
    scene = f"{nats} with {servers}, {conditions}"
    calls = await world.connect(*phones, late_offer=rng.random() < 0.2)
    if not path_exists(nats, servers):
        for phone, call in zip(phones, calls, strict=True):
            ended = await call.wait_ended()
            failure = phone.events("ice.failed")[-1]
            assert ended.reason == "ice-failed" and failure.cause and failure.explanation, scene
            assert not phone.events("ice.selected"), scene
        return "no path"
    for _ in range(600):
        pairs = [selected_pair(call) for call in calls]
        if all(pairs) and all(call.stats.packets_received for call in calls):
            break
        assert not any(call.ended for call in calls), f"{scene}: {[c.ended for c in calls]}"
        await asyncio.sleep(0.2)
    assert pairs[0] and pairs[1] and pairs[0] == pairs[1][::-1], f"{scene}: {pairs}"
    return "relayed" if world.turn.host.ip in (pairs[0][0][0], pairs[0][1][0]) else "direct"


def selected_pair(call):
    """The last that was reported, if no restart is under way."""
    negotiation = call._session.leg.negotiation
    session = negotiation.agreed[0].transport.session if negotiation.agreed else None
    pair = session and not call._session.leg.offers.busy and session.checklist.selected(1)
    return pair and (pair.local.transport_address, pair.remote.transport_address)


def run(seed):
    try:
        return simulate(random_call, seed)
    except Exception as error:
        error.add_note(REPLAY.format(seed))
        raise


def _outcome(seed):
    try:
        return run(seed)
    except Exception:
        print(traceback.format_exc(limit=-2), file=sys.stderr)
        return "FAILED"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    if count == 1:
        logging.basicConfig(level=logging.INFO, format="%(simulated)8.3f %(message)s")
        logging.getLogger().handlers[0].addFilter(
            lambda record: setattr(record, "simulated", asyncio.get_running_loop().time()) or True
        )
    with ProcessPoolExecutor() as pool:
        outcomes = Counter(pool.map(_outcome, range(first, first + count), chunksize=10))
    print(dict(outcomes))
    sys.exit("FAILED" in outcomes)
