"""Properties of the parsers and writers. Each run tries the same examples, and keeps nothing."""

from hypothesis import HealthCheck, Phase, given, settings

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    phases=(Phase.explicit, Phase.generate, Phase.shrink),  # explaining a failure takes minutes
    suppress_health_check=list(HealthCheck),
)


def for_all(*strategies):
    return lambda test: SEEDED(given(*strategies)(test))
