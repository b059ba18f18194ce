"""How far float32 moves each answer, which the replicates' spread does not show."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._engine.adapt import Adapted, Origin
from jaxuis._engine.mixtures import Draws
from jaxuis._jax import trees
from jaxuis._jax.closures import Closure
from jaxuis._jax.memory import map_in_memory
from jaxuis.diagnostics._rounding import Rounding, compare, offset_in_cell
from jaxuis.proposals._search.problem import Form, Problem

# Differences of this order leave next to nothing of a smooth density, except noise.
_ORDER = 6


def against_float64(
    form: Form, exact: Closure, draws: Draws, origin: Origin
) -> tuple[Rounding, Array]:
    """The errors, and bounds on them, from weighing these draws again by `exact`.

    Trace it under `enable_x64`. The results are in the origin's units.
    """
    # A particle stands for all the points that round to it.
    uniforms = np.random.default_rng(0).uniform(-0.5, 0.5, draws.points.shape)
    moved = draws.points + offset_in_cell(draws.points, uniforms)
    logs, values = map_in_memory(exact, moved.T)
    draws, origin = jax.tree.map(lambda x: x.astype(float), (draws, origin))

    true = logs - origin.log_z - draws.log_q
    rounded = draws.log_densities - origin.log_z - draws.log_q
    rounded = jnp.where(jnp.isfinite(draws.log_weights), rounded, -jnp.inf)
    narrow, values = (x / origin.unit[None] for x in (draws.values.T, values))
    found, bounds = compare(rounded, narrow, true[None], values[None])
    error, noise, bounds = (x[: form.num_answers] for x in (*found[:2], bounds))
    return Rounding(error, noise, found.spread), bounds


def from_size_alone(form: Form, origin: Any, grid: Any, roughness: Any = 0) -> Rounding:
    """With nothing finer to compare with, the last digit's rounding is still known.

    It works in NumPy or JAX, and for many problems on a first axis.
    """
    half = float(np.finfo(form.dtype).eps) / 2
    spread = half * (abs(origin.log_z) + grid) + roughness
    error = form.answers(half * abs(origin.centre / origin.unit), spread)
    return Rounding(error, 0 * error, spread[..., None])


def grid_of(adapted: Adapted) -> Array:
    """The largest of the proposal's coordinates, over its scale."""
    first = trees.take(adapted.components, 0)
    return jnp.max(jnp.abs(first.loc) / jnp.diagonal(first.factor))


def roughness_of(problem: Problem, adapted: Adapted) -> Array:
    """The noise in the log density, as high differences along a short line show it.

    It finds large terms that cancel, in a program that can have no float64.

    References:
        Moré and Wild (2011). Estimating computational noise.
    """
    first = trees.take(adapted.components, 0)
    direction = first.factor.sum(axis=1) / math.sqrt(problem.form.size)
    steps = jnp.linspace(-1.5, 1.5, 64, dtype=problem.form.dtype)
    points = first.loc[None] + steps[:, None] * direction[None]
    differences = jnp.diff(map_in_memory(problem.log_density, points), _ORDER)
    # The median, since a kink or a jump spoils only a few.
    typical = jnp.median(jnp.nan_to_num(jnp.abs(differences), posinf=0))
    return 1.5 * typical / math.sqrt(math.comb(2 * _ORDER, _ORDER))
