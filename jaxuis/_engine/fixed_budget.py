"""All the steps before a run whose size is given, as one pure function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.caveats import Caveats
from jaxuis._blocks.records import Proposal
from jaxuis._engine import rounding
from jaxuis._engine.adapt import Adapted, adapt, arrange, num_rounds
from jaxuis._engine.mixtures import outermost
from jaxuis._engine.pilot import Pilot, run_pilot
from jaxuis._engine.plan import MIN_REPLICATES, Goal, Plan, are_hopeless, make_plan
from jaxuis._jax.closures import vary_like
from jaxuis._jax.layout import Layout
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis.diagnostics._rounding import Rounding
from jaxuis.proposals._distributions.component import Component, standard_log_prob
from jaxuis.proposals._distributions.elliptical import Elliptical
from jaxuis.proposals._search.problem import Problem
from jaxuis.proposals._search.search import Modes, Peaks, search

# A run may be this many times shorter than planned. The plan's margins allow for that.
_SHORTFALL = 4


class Ready(NamedTuple):
    """What is frozen before the run."""

    modes: Modes
    adapted: Adapted
    pilot: Pilot
    plan: Plan
    rounding: Rounding


def prepare(
    key: Array,
    problem: Problem,
    start: Array,
    known: Peaks | None,
    is_event: np.ndarray,
    size: int,
    count: int,
) -> Ready:
    """For `size` replicates of `count` components, going on from any `known` ones."""
    form, modes = problem.form, search(problem, start, count)
    first, is_free = vary_like(arrange(known or modes.peaks, count, count), start)
    adapted = adapt(key, problem, first, is_free, count, num_rounds(count))
    pilot, _ = run_pilot(key, problem, adapted, count, jnp.asarray(is_event))
    goal = Goal(jnp.full(form.num_answers, jnp.nan, form.dtype), is_event, jnp.inf)
    plan = make_plan(form, modes, adapted, count, pilot, goal)
    is_short = plan.num_replicates > _SHORTFALL * max(size, MIN_REPLICATES)
    reason = first_of(plan.reason, is_short * Reason.POOR_WEIGHTS)
    plan = plan._replace(reason=reason, num_replicates=size * ~are_hopeless(reason))
    grid, roughness = rounding.grid_of(adapted), rounding.roughness_of(problem, adapted)
    rounded = rounding.from_size_alone(form, adapted.origin, grid, roughness)
    return Ready(modes, adapted, pilot, plan, rounded)


def as_proposal(parts: Component, layout: Layout, df: float) -> Proposal:
    count, size = parts.loc.shape
    log_shares = jnp.full(count, -np.log(count), parts.loc.dtype)
    law = Elliptical(log_shares, *parts[:3], layout, float(df))
    # As in the engine, an overflow among the outermost draws counts as no density.
    edge = standard_log_prob(outermost(size, df) ** 2, size, df, np)
    level = float(edge) + jnp.min(
        log_shares - parts.log_det + size * jnp.log(parts.width)
    )
    return law.proposal(caveats=Caveats(jnp.zeros_like(level), nan_level=level))
