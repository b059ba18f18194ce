"""From a model and its data to a fit, in float64 if it must be."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._jax.widening import unless_no_float64
from jaxuis._many.reading import refuse_faulty_rows
from jaxuis._many.tables import Source
from jaxuis._mixed import solvers, verdict
from jaxuis._mixed.model import GroupDensity
from jaxuis._mixed.parameters import Parameters
from jaxuis._mixed.procedure import Procedure, TooCoarseError
from jaxuis._mixed.result import as_fit
from jaxuis._mixed.setting import Options, Setting, passing_over_groups
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._summaries.likelihood_fit import LikelihoodFit

T = TypeVar("T")
# The default budget of weight evaluations for a run: in all, and the least for a group.
_TOTAL_COST, _GROUP_COST = 4e8, 2e5


def fit_model(
    key: Array,
    density: GroupDensity,
    parameters: Parameters,
    source: Source,
    initial_position: PyTree,
    weights: Any,
    options: Options,
    reports_sites: bool = False,
) -> LikelihoodFit:
    """With `reports_sites`, the posteriors are of `density.sites`, and not of x."""
    keys, is_survey = jax.random.split(checks.check_key(key), 4), False
    if weights is not None:
        weights = source.group_weights(weights)
        # Only the ratios of a survey's weights mean anything.
        if is_survey := bool(np.any(weights % 1)):
            weights = weights / weights.mean()
    setting = Setting(density, parameters, source, initial_position, weights, options)
    deadline = time.monotonic() + (options.max_seconds or np.inf)
    with passing_over_groups(), _progress(options.progress) as report:
        fit = in_enough_digits(
            lambda may_widen: _attempt(keys, setting, deadline, report, may_widen)
        )
    if reports_sites or np.size(options.quantiles) or options.num_draws:
        posteriors = fit.estimate_each(
            keys[3], quantiles=options.quantiles, num_draws=options.num_draws
        )
        fit = dataclasses.replace(fit, posteriors=posteriors)
    return fit.robust() if is_survey else fit


def in_enough_digits(attempt: Callable[[bool], T]) -> T:
    """`attempt(may_widen)`, and again in float64 if it raises `TooCoarseError`."""
    with contextlib.suppress(TooCoarseError):
        return attempt(True)
    with jax.enable_x64(), unless_no_float64():
        return attempt(False)
    return attempt(False)


def _attempt(
    keys: Array,
    setting: Setting,
    deadline: float,
    report: Callable[[str, int, float], None],
    may_widen: bool,
) -> LikelihoodFit:
    options, parameters = setting.options, setting.parameters
    model, groups = setting.read(parameters.start)
    refuse_faulty_rows(model, groups)
    solvers.try_far_points(model, groups)
    objective = setting.objective(keys[0], model, groups)
    first = objective.first_point()
    verdict.refuse_start(objective, first)
    objective.deadline = deadline
    max_cost = options.max_cost or max(_TOTAL_COST / len(groups), _GROUP_COST)
    may_widen = may_widen and model.dtype == np.float32
    limits = options.tolerance, options.max_iterations, max_cost, may_widen
    procedure, end = Procedure(objective, first, *limits, report), None
    try:
        with contextlib.suppress(TimeoutError):
            end = procedure.run(keys[1])
    except KeyboardInterrupt:
        latest = parameters.on_host(procedure.point.params)[0]
        advice = "pass it as initial_params to go on"
        raise Interrupted(parameters.layout.unflatten(latest), None, advice) from None
    return as_fit(keys[2], setting, procedure, end)


@contextlib.contextmanager
def _progress(progress: bool | None) -> Iterator[Callable[[str, int, float], None]]:
    with progress_bar(None, progress, "passes") as advance:
        yield lambda phase, step, value: advance(
            1, f"{phase}, step {step}, log likelihood {value:.2f}"
        )
