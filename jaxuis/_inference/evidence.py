"""`evidence`: from a target and a proposal to log Z with a standard error."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import AnyProposal, LogDensity
from jaxuis._inference.pilot import Problem
from jaxuis._inference.procedure import Procedure, Quantity, near_zero
from jaxuis._jax import checks
from jaxuis._summaries.summary import Summary
from jaxuis.diagnostics._model import improper_warning

_DEFAULT_TOLERANCE = 0.01  # in log Z, so 1% of Z


def evidence(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    tolerance: float | None = None,
    num_replicates: int | None = None,
    num_particles: int | None = None,
    quasi_random: bool = True,
    max_cost: float = 1e8,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Summary:
    """An unbiased estimate of log Z, with a standard error and warnings.

    Z is the integral of exp(log_density). It is a model's evidence, or marginal
    likelihood, if the prior is proper and neither it nor the likelihood has lost a
    constant. The pilot, the run and the warnings are those of `estimate`. To compare
    two models, see `Summary.bayes_factor`.

    Args:
        key: A PRNG key.
        log_density: The log joint density of the data and one particle.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
            Its `log_prob` must be normalised.
        tolerance: The standard error to reach. By default 0.01, if the pilot finds that
            an interval can be trusted and `max_cost` allows.
        num_replicates: How many replicates to run, in place of `tolerance`.
        num_particles: N, the particles in a block. By default the pilot chooses it.
        quasi_random: Whether the pilot may add to the proposal, and try quasi-random
            points.
        max_cost: The budget of weight evaluations, after the pilot.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        A `Summary` whose `mean` is log Z. Read its `warnings`.

    Raises:
        ValueError: If a replicate fails.
        RuntimeError: If what was asked for does not fit in `max_cost`.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> def log_density(x):  # Z is Γ(3) = 2
        ...     return 3 * x - jnp.exp(x)
        >>> proposal = uis.proposals.student_t(1.0, df=4)
        >>> summary = uis.evidence(jax.random.key(0), log_density, proposal)
        >>> round(float(jnp.exp(summary.mean)), 1), summary.warnings
        (2.0, ())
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
    if tolerance is not None and np.ndim(tolerance):
        raise ValueError(f"tolerance must be one number, but it is {tolerance}.")
    pilot_key, trial_key, run_key = jax.random.split(checks.check_key(key), 3)
    problem = Problem(log_density, proposal, lambda particle: jnp.float32(1))
    pilot = procedure.pilot(pilot_key, problem, needs_normalised=True)
    # To first order, log Ẑ has the variance of Ẑ / Z.
    variance = (pilot.num_particles or 1) * (1 / pilot.weights.ess_fraction - 1)
    density, offset = near_zero(pilot)
    goal = np.array([tolerance or _DEFAULT_TOLERANCE], float) ** 2
    quantity = Quantity(density, None, offset, goal, np.array([max(variance, 0)]))
    summary = procedure.run(trial_key, run_key, quantity, pilot)
    improper = improper_warning(pilot.sampler.log_density.program.jaxpr)
    notes = (*improper, *summary._notes)
    return dataclasses.replace(summary, _notes=notes, _name="log Z")
