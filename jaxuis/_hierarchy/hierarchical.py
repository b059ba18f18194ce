"""`hierarchical`: the call, and what its arguments mean."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._hierarchy.posterior import HierarchicalPosterior
from jaxuis._hierarchy.procedure import Hyperprior, find_posterior
from jaxuis._many.model import Summed
from jaxuis._many.tables import read_table
from jaxuis._mixed.parameters import Parameters
from jaxuis._mixed.setting import Options, Setting


def hierarchical(
    key: Array,
    log_hyperprior: Callable[[PyTree], Any],
    log_prior: Callable[[PyTree, PyTree], Any],
    log_likelihood: Callable[[PyTree, PyTree, PyTree], Any],
    data: Any,
    initial_position: PyTree,
    initial_params: PyTree,
    *,
    groups: Any = None,
    quantiles: Sequence[float] = (0.025, 0.975),
    num_draws: int = 1000,
    max_hard_folds: int = 50,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> HierarchicalPosterior:
    """The posterior of a hierarchical model, its evidence, and leave-one-group-out.

    Each group of rows has its own latent x, and all share `params`. Only those are
    sampled, with each group integrated out by an unbiased estimate. Their means are
    unbiased, and as precise as those of 10,000 exact draws.

    Args:
        key: A PRNG key.
        log_hyperprior: The log density of `params`, which live on the real line. The
            evidence needs it and the next two to keep their constants.
        log_prior: `log_prior(x, params)` is the log density of one group's x.
        log_likelihood: `log_likelihood(x, row, params)` returns a scalar, for one row.
        data: A pytree of arrays with rows on the first axis, or a table.
        initial_position: Where the search for each x starts: a pytree of real arrays.
        initial_params: Where the search for `params` starts: at most 20 numbers.
        groups: A label for each row, or the names of the columns that have them.
        quantiles: The levels to find, for the shared parameters and for each group.
        num_draws: How many joint draws of them all to keep.
        max_hard_folds: How many groups may get a run of their own when left out.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to stay within 20 scales of a mode, as for `estimate_each`.
        devices: Devices to share the groups, such as `jax.devices()`.
        progress: Whether to show the phase and the passes over the groups. By default,
            long runs do in a terminal or a notebook.

    Returns:
        A `HierarchicalPosterior`. Its `warnings` are empty if all is well.

    Raises:
        ValueError: If there are too many shared parameters, or a group has a missing
            value or no integral.

    References:
        Tran, Scharth, Pitt and Kohn. Importance sampling squared. arXiv:1309.3339.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> found = uis.hierarchical(  # the posterior of the mean is N(2, 0.4)
        ...     jax.random.key(0), norm.logpdf, norm.logpdf,
        ...     lambda x, y, mean: norm.logpdf(y, x), [2.0, 3.0, 5.0], 0.0, 0.0,
        ... )
        >>> round(float(found.mean), 1), found.warnings
        (2.0, ())
    """
    options = Options(
        quantiles,
        num_draws,
        allow_missing=allow_missing,
        fence=fence,
        devices=devices,
        progress=progress,
    )
    parameters, source = Parameters(initial_params, (), None), read_table(data, groups)
    density = Summed(log_prior, log_likelihood)
    setting = Setting(density, parameters, source, initial_position, None, options)
    return find_posterior(key, setting, Hyperprior(log_hyperprior), max_hard_folds)
