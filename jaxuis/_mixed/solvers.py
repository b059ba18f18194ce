"""A density whose solver raises far from the posterior, where a fit has to go."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxuis._jax import trees
from jaxuis._jax.closures import hoist, uses
from jaxuis._jax.compiling import compile_once
from jaxuis._many.groups import Groups
from jaxuis._mixed.model import MixedModel
from jaxuis.proposals._search.rays import SOLVER_REACH

_DISTANCES = 2 ** np.arange(-10, 5.5, 0.5)  # as multiples of 1 + |x|


@contextlib.contextmanager
def explaining_solvers() -> Iterator[None]:
    """Add the cure to an error that the user's solver raises from compiled code."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "callback" not in str(error).lower():
            raise
        raise RuntimeError(
            "The log density raised an error from compiled code. A fit tries points "
            f"{SOLVER_REACH} standard deviations from the posterior, where a solver "
            "may fail. Let it soon give up there, and return NaN or -inf: for diffrax "
            "or Optimistix, pass throw=False and a small max_steps, such as 256."
        ) from error


def try_far_points(model: MixedModel, groups: Groups) -> None:
    """Let a solver raise now, before the minutes that a fit takes to compile it.

    One group walks out along each axis, until its density is as low as a normal one is
    at the fence.
    """
    number, size = int(groups.sizes.argmax()), len(model.start)
    rest = trees.as_jax((groups.example(groups.sizes[number], number), model.shared))
    density = hoist(lambda x: model.density((x, *rest)), model.start)
    if not uses(density.program.jaxpr, {"pure_callback", "io_callback"}):
        return
    density_at = compile_once(density, model.start)
    for axis in np.kron(np.eye(size), [[1], [-1]]) * (1 + np.abs(model.start)):
        top = -np.inf
        for distance in _DISTANCES:
            log = float(density_at((model.start + distance * axis).astype(model.dtype)))
            top = np.fmax(top, log)
            if not log > top - SOLVER_REACH**2 / 2:
                break
