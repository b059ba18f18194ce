"""`maximum_likelihood`: read the data, run the procedure, and word its result."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import checks
from jaxuis._jax.widening import unless_no_float64
from jaxuis._many.job import Shards
from jaxuis._many.reading import read_model, refuse_faulty_rows
from jaxuis._many.tables import read_table
from jaxuis._marginal.marginal import adapted_marginal
from jaxuis._mixed import solvers, verdict
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.procedure import Procedure, TooCoarseError
from jaxuis._mixed.result import as_fit
from jaxuis._runs.progress import progress_bar
from jaxuis._runs.replicate import Interrupted
from jaxuis._summaries.likelihood_fit import LikelihoodFit

# The default budget of weight evaluations for a run: in all, and the least for a group.
_TOTAL_COST, _GROUP_COST = 4e8, 2e5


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
    max_iterations: int = 400,
    max_seconds: float | None = None,
    max_cost: float | None = None,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> LikelihoodFit:
    """The exact maximum likelihood fit of a mixed or latent-variable model.

    Each group of rows has its own latent x, which is integrated out, and all share
    `params`. The groups must be independent, so crossed effects are not covered.
    Where float32's rounding would matter, the fit begins again in float64.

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
        max_iterations: The most steps.
        max_seconds: Soon after this long, return the best fit so far, with a warning
            that it has not converged. A first call's compilation is always finished.
        max_cost: The budget of weight evaluations, for one group's run. By default the
            groups share 400 million, and each has at least 200,000.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        devices: Devices to share the groups, as for `estimate_each`.
        progress: Whether to show the phase, the step and the log likelihood. By
            default, long runs do in a terminal or a notebook.

    Returns:
        The estimates and their errors. Its `warnings` are empty if all is well.

    Raises:
        ValueError: If a group has a missing value, or no finite density at the start.
        IndexError: If a row's look-up is out of range, and that changes the density.
        RuntimeError: If a solver in the density raises, far from the posterior.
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
    max_seconds = np.inf if max_seconds is None else max_seconds
    checks.check_positive("max_seconds", max_seconds)
    deadline, keys = time.monotonic() + max_seconds, jax.random.split(key, 3)
    functions = log_prior, log_likelihood

    def attempt(report: Callable[..., Any], may_widen: bool) -> LikelihoodFit:
        model = MixedModel(*functions, initial_position, initial_params)
        table = read_model(model, source, allow_missing).groups
        refuse_faulty_rows(model, table)
        solvers.try_far_points(model, table)
        objective = Objective(model, Shards(model, table, fence, devices), keys[0])
        first = objective.first_point()
        verdict.refuse_start(objective, first)
        objective.deadline = deadline
        may_widen = may_widen and model.dtype == np.float32
        limits = tolerance, max_iterations, max_cost, may_widen
        procedure, end = Procedure(objective, first, *limits, report), None
        try:
            with contextlib.suppress(TimeoutError):
                end = procedure.run(keys[1])
        except KeyboardInterrupt:
            partial = model.params_layout.unflatten(procedure.point.params)
            raise Interrupted(
                partial, None, "pass it as initial_params to go on"
            ) from None
        return as_fit(
            procedure,
            end,
            functools.partial(
                adapted_marginal, keys[2], *functions, table, initial_position, fence
            ),
        )

    with (
        jax.set_mesh(None),
        _progress(progress) as report,
        np.errstate(all="ignore"),
        solvers.explaining_solvers(),
    ):
        with contextlib.suppress(TooCoarseError):
            return attempt(report, may_widen=True)
        with jax.enable_x64(), unless_no_float64():
            return attempt(report, may_widen=False)
        return attempt(report, may_widen=False)


@contextlib.contextmanager
def _progress(progress: bool | None) -> Iterator[Callable[[str, int, float], None]]:
    with progress_bar(None, progress, "passes") as advance:
        yield lambda phase, step, value: advance(
            1, f"{phase}, step {step}, log likelihood {value:.2f}"
        )
