"""`estimate_each` and `evidence_each`: an answer for each group of rows."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxuis._blocks.records import LogDensity, PyTree
from jaxuis._many.job import MAX_COST, Job
from jaxuis._many.model import LogLikelihood, Model, Summed, of_position_and_row
from jaxuis._many.tables import read_table
from jaxuis._summaries.summaries import Summaries


def estimate_each(
    key: Array,
    log_prior: LogDensity,
    log_likelihood: LogLikelihood,
    data: Any,
    initial_position: PyTree,
    f: Callable[..., PyTree] | None = None,
    *,
    groups: Any = None,
    quantiles: Sequence[float] = (),
    num_draws: int = 0,
    tolerance: PyTree = None,
    max_cost: float = MAX_COST,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Summaries:
    """An unbiased posterior mean of f for each group of rows, each with a verdict.

    Each group has its own parameter x. It gets its own proposal, search for modes,
    pilot and size of run. A problem that cannot be trusted has `is_reliable` false and
    a reason. It never raises, and changes no other problem's result.

    Args:
        key: A PRNG key.
        log_prior: Takes x, a pytree like `initial_position`, and returns a scalar.
        log_likelihood: `log_likelihood(x, row)` returns a scalar, for one row.
        data: A pytree of arrays with rows on the first axis. A table of pandas, Polars
            or PyArrow is read as a dict of its columns. A row may itself hold arrays.
        initial_position: Where every search starts: a pytree of real arrays.
        f: Maps x to any pytree. None means x itself. As `f(x, row)` it also gets one of
            the group's rows, of which it may read what is the same in all of them.
        groups: A label for each row, in any order, or the name of the column that has
            them, or a list of names. By default each row is its own group.
        quantiles: The levels of the posterior quantiles to find, such as (0.025, 0.975)
            for `credible_interval(0.95)`. Each is worth 10,000 exact draws.
        num_draws: How many draws of f to keep from each posterior.
        tolerance: The standard error to reach: a number, or a pytree like f's value.
            By default, that of 10,000 exact draws from each posterior.
        max_cost: The budget of weight evaluations, for one problem's run.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        devices: Devices to share the problems, such as `jax.devices()`. If they span
            hosts, every process must make the call, and each gets the whole result.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        The means, standard errors and verdicts, in the order of the sorted labels. With
        no `groups` they are in the rows' order, and labelled by the table's index.

    Raises:
        IndexError: If a row's look-up is out of range, and that changes an answer.
        Interrupted: On Ctrl-C, with this host's finished problems as its `partial`.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> def log_prior(x):  # of the log of a rate that is exponential
        ...     return x - jnp.exp(x)
        >>> def log_likelihood(x, count):
        ...     return count * x - jnp.exp(x)
        >>> rates = uis.estimate_each(
        ...     jax.random.key(0), log_prior, log_likelihood, [3, 0, 4, 1, 1], 0.0,
        ...     jnp.exp, groups=["b", "a", "b", "a", "a"],
        ... )
        >>> rates.mean.round(2).tolist(), rates.warnings
        ([0.75, 2.67], ())
    """
    options = max_cost, allow_missing, fence, devices, progress, quantiles, num_draws
    job, table = Job(tolerance, *options), read_table(data, groups)
    log_density = Summed(log_prior, log_likelihood)
    model = Model(log_density, of_position_and_row(f), initial_position)
    return job.run(key, model, table)


def evidence_each(
    key: Array,
    log_prior: LogDensity,
    log_likelihood: LogLikelihood,
    data: Any,
    initial_position: PyTree,
    *,
    groups: Any = None,
    tolerance: float = 0.01,
    max_cost: float = MAX_COST,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Summaries:
    """An unbiased log Z for each group of rows, each with a verdict.

    Z is a group's evidence if the prior is proper, and neither it nor the likelihood
    has lost a constant. The estimates are independent, so the squared errors of their
    sum add up.

    Args:
        key: A PRNG key.
        log_prior: Takes x, a pytree like `initial_position`, and returns a scalar.
        log_likelihood: `log_likelihood(x, row)` returns a scalar, for one row.
        data: A pytree of arrays with rows on the first axis, or a table.
        initial_position: Where every search starts: a pytree of real arrays.
        groups: A label for each row, or the names of the columns that have them. By
            default each row is its own group.
        tolerance: The standard error to reach, for each group.
        max_cost: The budget of weight evaluations, for one problem's run.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        Each log Z as `mean`, with its standard error and verdict.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> found = uis.evidence_each(  # each y is normal, with a variance of 2
        ...     jax.random.key(0), norm.logpdf, lambda x, y: norm.logpdf(y, x),
        ...     [0.0, 2.0], 0.0,
        ... )
        >>> found.mean.round(1).tolist()
        [-1.3, -2.3]
    """
    job = Job(tolerance, max_cost, allow_missing, fence, devices, progress)
    table = read_table(data, groups)
    model = Model(Summed(log_prior, log_likelihood), None, initial_position)
    return job.run(key, model, table)
