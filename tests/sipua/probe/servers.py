"""Running `--server` against the simulator's server."""

from sipua import Config
from sipua.probe.bench import Bench
from sipua.probe.runner import probe
from tests.sim.server import PASSWORD, Server
from tests.sim.world import Phone


def serve(world):
    world.proxy = Server(world.environment(world.host()))
    return world.proxy


async def probe_server(
    world, only=(), *, own=(), users=("alice", "bob"), nat="none", each=None, **settings
):
    host = world.host(nat)
    accounts = [{"uri": f"sip:{user}@{world.proxy.ip}", "password": PASSWORD} for user in users]
    keys = {"account": [account | (each or {}) for account in accounts], "media.codecs": "PCMU"}
    keys |= {name.replace("__", "."): value for name, value in settings.items()}

    def new_agent(config):
        world.phones.append(Phone(world, host, config))
        return world.phones[-1]

    bench = Bench(Config.load(overrides=keys), world.environment(host), new_agent, patience=6)
    results = probe(bench, None, only, of_server=True, own=own)
    return {result.name: result async for result in results}


def having(outcome, results):
    return {name: result.evidence for name, result in results.items() if result.outcome == outcome}
