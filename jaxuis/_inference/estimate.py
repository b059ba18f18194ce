"""`estimate`: from a target and a proposal to means with standard errors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import (
    AnyProposal,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._engine.verdict import is_unseen
from jaxuis._inference.pilot import Pilot, Problem
from jaxuis._inference.posterior import Indicators, with_draws
from jaxuis._inference.procedure import Procedure, Quantity, check_tolerance, near_zero
from jaxuis._jax import checks, trees
from jaxuis._jax.keys import side_key
from jaxuis._jax.layout import Layout, as_vector
from jaxuis._summaries.posterior import read_levels
from jaxuis._summaries.summary import Summary
from jaxuis._summaries.text import name_coordinates

# The default precision, as a number of exact draws. The docstring says 10,000, which
# leaves room for a pilot that underestimates the variance.
_EXACT_DRAWS = 30_000


def estimate(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    quantiles: Sequence[float] = (),
    num_draws: int = 0,
    num_replicates: int | None = None,
    tolerance: PyTree = None,
    num_particles: int | None = None,
    quasi_random: bool = True,
    max_cost: float = 1e8,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Summary:
    """Unbiased estimates of E[f], with standard errors and warnings.

    A pilot checks the weights, the proposal and f, and fixes the size of the run. The
    answer comes from fresh draws, because stopping on the data would bias it. By
    default, it aims at standard errors below those of 10,000 exact draws; but if the
    pilot finds that no interval could be trusted, it runs only briefly and says so.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        quantiles: The levels of the quantiles of f to find, such as (0.025, 0.975) for
            `credible_interval(0.95)`. Each is worth 10,000 exact draws.
        num_draws: How many draws of f to keep. Each takes one block, beyond `max_cost`.
        num_replicates: How many replicates to run, in place of `tolerance`.
        tolerance: The standard error to reach: a number, or a pytree like f's value.
        num_particles: N. By default, enough for 32 effective particles in a block, and
            more if they are quasi-random and the tolerance is small. For a
            `WeightedProposal`, enough that log Ẑ varies by about 0.4 or less.
        quasi_random: Whether to try `proposals.quasi_random(proposal)`, and to use it
            if a trial run shows a gain. False takes the proposal as it is, so that the
            pilot also adds no component at a missed mode or at rare, huge weights.
        max_cost: The budget of weight evaluations, after the pilot.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        A `Summary` shaped like f's value. Read its `warnings`.

    Raises:
        ValueError: If a replicate fails.
        RuntimeError: If what was asked for does not fit in `max_cost`.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> proposal = uis.proposals.student_t(0.0)
        >>> summary = uis.estimate(
        ...     jax.random.key(0), lambda x: -x**2 / 2, proposal, lambda x: x > 1,
        ...     tolerance=0.0005,
        ... )
        >>> round(float(summary.mean), 2), summary.warnings
        (0.16, ())
    """
    procedure = Procedure(
        num_replicates,
        tolerance,
        num_particles,
        quasi_random,
        max_cost,
        devices,
        progress,
    )
    levels = read_levels(quantiles)
    num_draws = checks.check_count("num_draws", num_draws, minimum=0)
    pilot_key, trial_key, run_key = jax.random.split(checks.check_key(key), 3)
    pilot = procedure.pilot(pilot_key, Problem(log_density, proposal, f), False)
    quantity = _quantity(pilot, tolerance, levels)
    summary = procedure.run(trial_key, run_key, quantity, pilot)
    if num_draws:
        options = {"devices": devices, "progress": progress}
        summary = with_draws(side_key(run_key), pilot, summary, num_draws, **options)
    return dataclasses.replace(
        summary,
        _notes=(*summary._notes, *_unseen_warning(summary, pilot)),
        _target_variance=pilot.target_variance,
    )


def _quantity(pilot: Pilot, tolerance: PyTree, levels: tuple[float, ...]) -> Quantity:
    density, (centred, centre) = near_zero(pilot)[0], _about_its_centre(pilot)
    goal = _goal_variance(pilot, tolerance)
    if not levels:
        return Quantity(density, centred, centre, goal, pilot.snis_variance)
    more = Indicators.of(pilot, levels)
    of_one_draw = (more.levels * (1 - more.levels))[:, None]
    return Quantity(
        density,
        more.joined(pilot.problem.f or (lambda particle: particle), centred),
        more.appended(centre, 0),
        more.appended(goal, of_one_draw / _EXACT_DRAWS),
        more.appended(pilot.snis_variance, more.variance),
        functools.partial(more.split, pilot),
    )


def _about_its_centre(pilot: Pilot) -> tuple[TestFunction, np.ndarray]:
    """f less a typical value, and that value: a sum of large values loses digits."""
    f, dtype = pilot.problem.f or (lambda particle: particle), pilot.log_weights.dtype
    centre = jax.device_put(pilot.layout.unflatten(pilot.centre))

    def centred(particle: PyTree) -> PyTree:
        return jax.tree.map(jnp.subtract, trees.as_floats(f(particle), dtype), centre)

    return centred, as_vector(centre)


def _unseen_warning(summary: Summary, pilot: Pilot) -> list[str]:
    mean, error = as_vector(summary.mean), as_vector(summary.standard_error)
    unseen = is_unseen(mean, error, pilot.is_event)
    outcomes = {"0 or false": unseen & (mean == 0), "true": unseen & (mean == 1)}
    return [
        f"f was {outcome} at every particle for "
        f"{name_coordinates(pilot.layout, where)}. Unless it always is, the exception "
        "is too rare for this run to see, and its standard error of 0 is wrong. Use a "
        "mixture with a component that lies where it happens."
        for outcome, where in outcomes.items()
        if where.any()
    ]


def _goal_variance(pilot: Pilot, tolerance: PyTree) -> np.ndarray:
    """The squared standard error to reach, for each coordinate."""
    if tolerance is None:
        return pilot.target_variance / _EXACT_DRAWS
    return flat_tolerance(tolerance, pilot.layout) ** 2


def flat_tolerance(tolerance: PyTree, layout: Layout) -> np.ndarray:
    """A number for each coordinate of a value."""
    check_tolerance(tolerance)
    value = jax.tree.unflatten(layout.structure, map(np.zeros, layout.shapes))
    try:
        each = jax.tree.map(
            lambda one, like: np.broadcast_to(one, like.shape),
            jax.tree.broadcast(tolerance, value),
            value,
        )
    except ValueError:
        raise ValueError(
            "tolerance must be a number, or be shaped like f's value, "
            f"{jax.tree.map(np.shape, value)}."
        ) from None
    return as_vector(each)
