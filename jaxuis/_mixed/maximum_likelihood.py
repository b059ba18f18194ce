"""`maximum_likelihood`: climb, finish, and go on if that was not enough."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._many.job import Shards
from jaxuis._many.reading import read_model, refuse_faulty_rows
from jaxuis._many.tables import read_table
from jaxuis._mixed import verdict
from jaxuis._mixed.climb import climb, first_point, look
from jaxuis._mixed.finish import Finish, finish, goals_at
from jaxuis._mixed.model import ScoreModel
from jaxuis._mixed.objective import Objective
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._summaries.digests import digest_of
from jaxuis._summaries.likelihood_fit import LikelihoodFit, LogLikelihood
from jaxuis._summaries.summaries import Summaries, Table

_MAX_ROUNDS = 3  # of climbing and checking; this only bounds the time
# The default budget of weight evaluations for a run: in all, and the least for a group.
_TOTAL_COST, _GROUP_COST = 2e8, 2e5


def maximum_likelihood(
    key: Array,
    log_prior: Callable[[PyTree, PyTree], Any],
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Any],
    data: Any,
    initial_position: PyTree,
    initial_params: PyTree,
    *,
    groups: Any = None,
    tolerance: float = 0.03,
    max_iterations: int = 200,
    max_cost: float | None = None,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """The exact maximum likelihood fit of a mixed or latent-variable model.

    Each group of rows has its own latent x, which is integrated out, and all share
    `params`. The groups must be independent, so crossed effects are not covered.

    Args:
        key: A PRNG key.
        log_prior: `log_prior(x, params)` is the log density of one group's x. Keep
            every term that depends on `params`.
        log_likelihood: `log_likelihood(x, row, params)` returns a scalar, for one row.
        data: A pytree of arrays with rows on the first axis, or a table.
        initial_position: Where the search for each x starts: a pytree of real arrays.
        initial_params: Where the climb starts: another such pytree. To go on from a
            fit, pass its `params`.
        groups: A label for each row, or the names of the columns that have them.
        tolerance: The Monte Carlo error to reach in each estimate, in standard errors.
        max_iterations: The most steps of a climb.
        max_cost: The budget of weight evaluations, for one group's run. By default the
            groups share 200 million, and each has at least 200,000.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        devices: Devices to share the groups, as for `estimate_each`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        The estimates and their errors. Its `warnings` are empty if all is well.

    Raises:
        ValueError: If a group has a missing value, or no finite density at the start.
        IndexError: If a row's look-up is out of range, and that changes the density.
        Interrupted: On Ctrl-C, with the latest `params` as its `partial`.

    References:
        Geyer (1994). On the convergence of Monte Carlo maximum likelihood calculations.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> def log_likelihood(x, y, params):  # a random intercept, and unit noise
        ...     return norm.logpdf(y, params["mean"] + jnp.exp(params["log_sd"]) * x)
        >>> fit = uis.maximum_likelihood(
        ...     jax.random.key(0), lambda x, params: norm.logpdf(x), log_likelihood,
        ...     [1, 2, 4, 5, 7, 8], 0.0, {"mean": 0, "log_sd": 0},
        ...     groups=["a", "a", "b", "b", "c", "c"],
        ... )
        >>> round(float(fit.params["mean"]), 1), fit.warnings
        (4.5, ())
    """
    key, source = checks.check_key(key), read_table(data, groups)
    checks.check_positive("tolerance", tolerance)
    max_iterations = checks.check_count("max_iterations", max_iterations, minimum=0)
    if max_cost is None:
        max_cost = max(_TOTAL_COST / len(source.sorting.labels), _GROUP_COST)
    checks.check_positive("max_cost", max_cost)

    with jax.set_mesh(None), progress_bar(None, progress, "integrals") as advance:
        model = ScoreModel(log_prior, log_likelihood, initial_position, initial_params)
        table = read_model(model, source, allow_missing).groups
        refuse_faulty_rows(model, table)
        shards = Shards(model, table, fence, devices)
        objective = Objective(model, shards, jax.random.fold_in(key, 0), advance)
        return _fit(key, objective, tolerance, max_iterations, max_cost)


@np.errstate(all="ignore")
def _fit(
    key: Array,
    objective: Objective,
    tolerance: float,
    max_iterations: int,
    max_cost: float,
) -> LikelihoodFit:
    """Later rounds climb with proposals that passed the checks, such as mixtures."""
    model, goals, count = objective.model, None, 0
    params = model.params
    try:
        top = first_point(objective)
        for number in range(1, 1 + _MAX_ROUNDS):
            steps = climb(objective, top, goals)
            for top in itertools.islice(steps, max_iterations - count):
                params, count = top.anchor.params, count + 1
            goals = goals_at(objective, top.quadratic, tolerance, max_cost, number == 1)
            end = finish(jax.random.fold_in(key, number), objective, top, goals)
            faults = verdict.faults(objective, end, tolerance)
            if (
                number == _MAX_ROUNDS
                or count == max_iterations
                or not verdict.may_improve(faults)
            ):
                break
            params, blocks = end.params, end.optimum.num_blocks
            anchor = objective.anchor(params, end.anchor, goals)
            top = look(objective, anchor, end.optimum.quadratic.basis, blocks) or top
    except KeyboardInterrupt:
        partial = model.params_layout.unflatten(params)
        raise Interrupted(partial, None, "pass it as initial_params to go on") from None
    return _result(objective, end, faults, count)


def _result(
    objective: Objective, end: Finish, faults: verdict.Faults, count: int
) -> LikelihoodFit:
    model, groups, here = (
        objective.model,
        objective.shards.groups,
        end.optimum.quadratic,
    )
    table, drift = end.table, end.optimum.drift
    mean, error, deviation = (x[:, : objective.size] for x in table[:3])
    table = Table(
        mean + drift[:, 0],
        error.copy(),
        deviation + drift[:, 1],
        table.faults,
        *table[4:],
    )
    posteriors = Summaries(
        groups.labels, table, model.layout, _label_names=groups.sorting.names
    )
    basis = np.where(
        verdict.has_no_peak(faults, len(end.params))[:, None], np.nan, here.basis
    )
    return LikelihoodFit(
        basis @ basis.T,
        LogLikelihood(*map(float, end.log_likelihood)),
        posteriors,
        len(groups.has_gap),
        count,
        (
            *verdict.worded(objective, faults),
            *map(verdict.UNTRUSTED.format, posteriors.warnings),
        ),
        end.params,
        end.monte_carlo_errors * np.linalg.norm(basis, axis=1),
        model.params_layout,
        digest_of(groups.columns, groups.members),
    )
