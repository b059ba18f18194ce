"""The steps of `hierarchical`, in order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine.knots import PROMISED_DRAWS
from jaxuis._engine.plan import MIN_REPLICATES
from jaxuis._hierarchy import answers
from jaxuis._hierarchy.folds import leave_out_each
from jaxuis._hierarchy.posterior import CURE, HierarchicalPosterior
from jaxuis._hierarchy.program import BATCH
from jaxuis._hierarchy.proposal import Proposal
from jaxuis._hierarchy.run import Origin, plan_run, run
from jaxuis._hierarchy.start import Penalised, Start, find_start
from jaxuis._hierarchy.target import Compiled, Target
from jaxuis._hierarchy.tuning import Tuned, tune
from jaxuis._hierarchy.warp import Warp
from jaxuis._jax import checks
from jaxuis._jax.layout import Layout
from jaxuis._jax.memory import HostMap
from jaxuis._many.job import Shards
from jaxuis._many.model import Model
from jaxuis._many.reading import refuse_faulty_rows
from jaxuis._mixed import solvers
from jaxuis._mixed.fitting import in_enough_digits
from jaxuis._mixed.point import Point
from jaxuis._mixed.procedure import TooCoarseError
from jaxuis._mixed.setting import Setting, passing_over_groups
from jaxuis._mixed.verdict import UNTRUSTED
from jaxuis._runs.progress import progress_bar
from jaxuis._summaries.posterior import read_levels
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_chosen

# With more, too few draws of one Student-t law have any weight.
MAX_PARAMETERS = 20
_COARSE_MASS = 1e-3  # a tenth of the precision of a mean, in standard deviations
_FLAT = (
    "The posterior has no peak in {}, so it may be improper. Give every shared "
    "parameter a proper hyperprior, and the log of a scale one that falls away at -inf."
)
_SHORT = (
    "The means are worth fewer than 10,000 exact draws, since the shared parameters' "
    "weights are uneven. " + CURE
)
_COARSE = "The floats are too coarse for this model. " + Reason.ROUNDING.advice


class Hyperprior(NamedTuple):
    """Both take the user's `params`. `report` gives what the result is about."""

    log_density: Callable[[PyTree], Any]
    report: Callable[[PyTree], PyTree] = lambda params: params


def find_posterior(
    key: Array,
    setting: Setting,
    hyperprior: Hyperprior,
    max_hard_folds: int,
) -> HierarchicalPosterior:
    """Where float32's rounding would matter, it begins again in float64."""
    keys = jax.random.split(checks.check_key(key), 4)
    count = len(setting.parameters.start)
    checks.check_count("max_hard_folds", max_hard_folds, minimum=0)
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"There are {count} shared parameters, and hierarchical takes at most "
            f"{MAX_PARAMETERS}. With more, NUTS is the better tool. For estimates and "
            "standard errors alone, use maximum_likelihood."
        )
    with (
        passing_over_groups(),
        progress_bar(None, setting.options.progress, "passes") as bar,
    ):
        given = keys, setting, hyperprior, max_hard_folds, bar
        return in_enough_digits(functools.partial(_attempt, *given))


def _attempt(
    keys: Array,
    setting: Setting,
    hyperprior: Hyperprior,
    max_hard_folds: int,
    advance: Callable[..., Any],
    may_widen: bool,
) -> HierarchicalPosterior:
    may_widen = may_widen and not jax.enable_x64.value
    target, start = _begin(keys, setting, hyperprior, advance, may_widen)
    levels = read_levels(setting.options.quantiles)
    num_draws = setting.options.num_draws

    def announce(phase: str) -> None:
        target.tick = functools.partial(advance, 1, phase)

    announce("adapting")
    proposal = Proposal.around(Warp.affine(start.point.params, start.factor))
    first = Tuned(proposal, target.least_effort(), np.zeros(len(start.reasons)))
    tuned, (batches, logs, seen, far) = tune(target, first, None)
    if not np.isfinite(logs).any():
        raise ValueError(
            f"No draw of the shared parameters had any weight. {_FLAT.format('them')}"
        )
    size = plan_run(batches, tuned.proposal.num_components, levels)
    if start.is_flat.any() or seen.warnings:
        size = MIN_REPLICATES  # no interval could be trusted, so the run is brief
    announce("sampling")
    found = run(keys[2], target, tuned, Origin.of(batches[0], levels), size, num_draws)

    is_coarse = start.is_coarse or bool(found.blocks.coarse.mean() > _COARSE_MASS)
    if is_coarse and may_widen and not start.is_flat.any():
        raise TooCoarseError

    parameters = setting.parameters
    layout = Layout.of(
        jax.eval_shape(lambda x: hyperprior.report(parameters(x)), parameters.start)
    )
    params, effects, bound = answers.draws_of(keys[3], found, num_draws)
    particles = answers.particles_of(found)
    summary = answers.of_params(found, particles, layout, levels, params, bound)
    evidence = answers.of_evidence(found, summary)
    groups = answers.of_groups(
        target, tuned, found, start.reasons, levels, effects, bound
    )
    flat = name_chosen(parameters.free_names, start.is_flat)
    notes = (
        *[_FLAT.format(flat)] * bool(flat),
        *[_COARSE] * (is_coarse and not flat),
        *map(UNTRUSTED.format, groups.warnings),
        *answers.warnings_about(far, seen, found, summary, evidence),
    )
    is_short = not notes and bool(np.any(summary._worth < PROMISED_DRAWS))
    own = (*notes, *summary._notes, *[_SHORT] * is_short)
    announce("leaving out groups")
    folds = leave_out_each(target, tuned, found, " ".join(notes), max_hard_folds)
    return HierarchicalPosterior(
        **vars(dataclasses.replace(summary, _notes=own)),
        evidence=dataclasses.replace(evidence, _notes=notes),
        posteriors=answers.spoilt_by(notes, groups),
        num_points=tuned.num_points(target),
        _folds=folds,
        _particles=particles,
    )


def _begin(
    keys: Array,
    setting: Setting,
    hyperprior: Hyperprior,
    advance: Callable[..., Any],
    may_widen: bool,
) -> tuple[Target, Start]:
    """Climb to the mode, while the large program compiles."""
    parameters, options = setting.parameters, setting.options
    model, groups = setting.read(parameters.start)
    refuse_faulty_rows(model, groups)
    solvers.try_far_points(model, groups)
    shards = Shards(model, groups, options.fence, options.devices)

    def log_hyperprior(free: Array) -> Array:
        value = hyperprior.log_density(parameters(free))
        return checks.check_scalar("log_hyperprior", value).astype(free.dtype)

    def sites(x: Any, rows: Any, _: Array, free: Array) -> Any:
        return setting.density.latent_sites(x, rows, parameters(free))

    def of_params(free: Array) -> tuple[Array, Array]:
        values = hyperprior.report(parameters(free))
        return log_hyperprior(free), Layout.of(values).flatten(values)

    given = setting.initial_position, model.shared, sites
    reported = Model(model.log_density, lambda x, _: x, *given)
    shared = (
        keys[1],
        Compiled(shards, reported),
        HostMap(of_params, model.shared[0], BATCH),
    )

    def target_at(point: Point) -> Target:
        return Target(*shared, point.params, point.laws, lambda: None)

    objective = Penalised(model, shards, keys[0], log_hyperprior)
    first = objective.first_point()
    target_at(first).compile_ahead()
    start = find_start(
        objective,
        first,
        may_widen,
        lambda phase, *_: advance(1, phase),
    )
    return target_at(start.point), start
