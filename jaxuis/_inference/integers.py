"""Check the look-ups and the integer arithmetic of a density and f."""

from collections.abc import Sequence

import numpy as np

from jaxuis._inference.pilot import Pilot
from jaxuis._jax import integers, trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.trees import PyTree

# The look-ups are tried at this many of the pilot's heaviest draws.
_NUM_PROBES = 16


def check_integers(pilot: Pilot) -> list[str]:
    """Raise at an index that is out of range, and warn of an integer that wraps."""
    sampler = pilot.sampler
    traced = hoist(
        lambda x: (sampler.log_density(x), sampler.f and sampler.f(x)),
        sampler.example(),
    )
    heaviest = np.argsort(-pilot.log_weights)[:_NUM_PROBES]
    probes = [trees.take(pilot.particles, row) for row in heaviest]
    return check_at(traced, probes)


def check_at(traced: Closure, probes: Sequence[PyTree]) -> list[str]:
    """The same, for a function that gives the log density and f, at these points."""
    lookups, overflows = integers.IntegerCheck(traced, probes)()
    if lookups.is_faulty[0]:
        name = "log_density" if lookups.changes[0, 0] else "f"
        raise IndexError(
            f"{name} looks up {lookups.describe(0)}. That is in row "
            f"{lookups.reports[0, 0] - 1} of the indexes. {integers.INDEX_CURE}"
        )
    return [integers.OVERFLOW] if overflows.is_faulty[0] else []
