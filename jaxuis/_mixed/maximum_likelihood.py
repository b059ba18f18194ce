"""`maximum_likelihood`: the call, and what its arguments mean."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._many.model import Summed
from jaxuis._many.tables import read_table
from jaxuis._mixed.fitting import fit_model
from jaxuis._mixed.parameters import Parameters
from jaxuis._mixed.setting import Options
from jaxuis._summaries.likelihood_fit import LikelihoodFit


def maximum_likelihood(
    key: Array,
    log_prior: Callable[[PyTree, PyTree], Any],
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Any],
    data: Any,
    initial_position: PyTree,
    initial_params: PyTree,
    *,
    groups: Any = None,
    weights: Any = None,
    fixed: Mapping[str, Any] | Sequence[str] = (),
    names: Mapping[str, Sequence[Any]] | Sequence[Any] | None = None,
    quantiles: Sequence[float] = (),
    num_draws: int = 0,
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
        weights: A number for each row, or the name of a column. It is the same within a
            group, and multiplies that group's term. Whole numbers count identical
            groups; if they are a survey's, call `robust()`. Any others are taken for a
            survey's, and give robust errors.
        fixed: Parameters to hold still, by the names that the table prints, or by that
            of a whole array: `{"log_sd": 0.0}`. A list of names keeps their initial
            values.
        names: Labels for the coordinates of vectors, as in `{"beta": ["age", "dose"]}`.
            If `params` is one vector, a list.
        quantiles: The levels of quantiles for `posteriors`, as in `estimate_each`.
        num_draws: How many draws of each group's x to keep in `posteriors`.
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
        ValueError: If a group has a missing value, or no finite density at the start;
            if a name is unknown; or if a weight is negative, or varies within a group.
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
    options = Options(
        quantiles,
        num_draws,
        tolerance,
        max_iterations,
        max_seconds,
        max_cost,
        allow_missing,
        fence,
        devices,
        progress,
    )
    density, source = Summed(log_prior, log_likelihood), read_table(data, groups)
    parameters = Parameters(initial_params, fixed, names)
    return fit_model(
        key, density, parameters, source, initial_position, weights, options
    )
