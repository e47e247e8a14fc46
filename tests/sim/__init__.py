"""A seeded virtual network on a made-up clock. It runs the real code, from the API down."""

from tests.sim.network import NATS, Conditions
from tests.sim.world import World, simulate, simulated

__all__ = ["NATS", "Conditions", "World", "simulate", "simulated"]
