"""NumPyro models as targets, and fitted autoguides as proposals."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis import proposals
from jaxuis._blocks.draws import as_draws
from jaxuis._blocks.records import LogDensity, Proposal, PyTree
from jaxuis._folds.options import Options
from jaxuis._folds.procedure import cross_validate
from jaxuis._hierarchy.posterior import HierarchicalPosterior
from jaxuis._hierarchy.procedure import Hyperprior, find_posterior
from jaxuis._jax.closures import full_precision
from jaxuis._jax.layout import flatten_position
from jaxuis._many.job import Job
from jaxuis._many.model import Model, of_position_and_row
from jaxuis._many.tables import Source, read_table
from jaxuis._mixed.fitting import fit_model
from jaxuis._mixed.parameters import Parameters
from jaxuis._mixed.setting import Options as FitOptions
from jaxuis._mixed.setting import Setting
from jaxuis._optional import require
from jaxuis._summaries.cross_validation import CrossValidation
from jaxuis._summaries.likelihood_fit import LikelihoodFit
from jaxuis._summaries.summaries import Summaries

__all__ = [
    "Posterior",
    "Posteriors",
    "from_guide",
    "from_model",
    "from_model_each",
    "hierarchical",
    "leave_one_out",
    "maximum_likelihood",
]

_MOMENT_DRAWS = 4096  # they give each variance to a few percent


class Posterior(NamedTuple):
    """A model and its data, on unconstrained coordinates.

    Attributes:
        log_density: The log joint density, Jacobian included, of a dict of sites. Its
            integral is the evidence.
        initial_position: A point where it is finite. Of a masked site, such as those of
            `obs_mask`, it has only the coordinates in use, as a vector.
        constrain: Maps a particle to the constrained and the deterministic sites.
            Pass it as `f`. A site that depends on enumerated ones gets a draw of them.
    """

    log_density: LogDensity
    initial_position: dict[str, Array]
    constrain: Callable[[PyTree], dict[str, Array]]

    def unconstrain(self, draws: Any, *, num_batch_axes: int = 1) -> dict[str, Array]:
        """Draws of the model's sites, as particles on one leading axis.

        Args:
            draws: A dict such as `mcmc.get_samples()`, or ArviZ's data. Sites that are
                not continuous and latent are ignored.
            num_batch_axes: 2 if the leaves start with (chain, draw). ArviZ's data say
                so themselves.
        """
        model: Any = self.log_density
        return model.unconstrain(as_draws(draws, num_batch_axes, needs_names=True))


def from_model(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Posterior:
    """The posterior of `model(*args, **kwargs)`, over its continuous latent sites.

    Discrete latent sites are summed out, which needs the package funsor. Bounds hold
    whether or not NumPyro's validation is on, and may depend on other sites. Pass
    `log_density` as it is to `fit` and `estimate`: they then warn of any site with mass
    nearer to the edge of its support than floats can follow.

    Args:
        model: A NumPyro model.
        *args: Its arguments, with the data.
        **kwargs: Its keyword arguments.

    Returns:
        A `Posterior`, which unpacks as the density, a start and `constrain`.

    Examples:
        >>> import numpyro
        >>> def model(count):
        ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential(1.0))
        ...     numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=count)
        >>> from jaxuis.integrations.numpyro import from_model
        >>> log_density, start, constrain = from_model(model, 5)
        >>> proposal = uis.proposals.laplace(log_density, start)
        >>> summary = uis.estimate(jax.random.key(0), log_density, proposal, constrain)
        >>> round(float(summary.mean["rate"]), 1)
        3.0
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.reading import read

    density, start = read(functools.partial(model, *args, **kwargs))
    return Posterior(density, start, density.constrain)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posteriors:
    """A model and the data of many problems, from `from_model_each`.

    Both methods also take the options `max_cost`, `allow_missing`, `fence`, `devices`
    and `progress` of `estimate_each`.
    """

    _model: Any
    _source: Source

    def estimate(
        self,
        key: Array,
        f: Callable[..., PyTree] | None = None,
        *,
        tolerance: PyTree = None,
        **options: Any,
    ) -> Summaries:
        """`estimate_each` of the constrained and deterministic sites.

        Or of `f(sites)`, or `f(sites, row)`. It also takes `quantiles` and `num_draws`.
        """
        own = self._model
        model = Model(
            own,
            of_position_and_row(f),
            own.start,
            sites=lambda position, rows, _: own.sites(position, rows),
        )
        return Job(tolerance, **options).run(key, model, self._source)

    def evidence(
        self, key: Array, *, tolerance: float = 0.01, **options: Any
    ) -> Summaries:
        """`evidence_each`."""
        model = Model(self._model, None, self._model.start)
        job = Job(tolerance, quantiles=(), num_draws=0, **options)
        return job.run(key, model, self._source)


def from_model_each(
    model: Callable[..., Any], data: Any, *, groups: Any = None
) -> Posteriors:
    """A posterior for each problem, given a model of one problem's data.

    Args:
        model: Takes the columns of a dict or a table that it names, a tuple's in
            order, or anything else as one argument. Bind what all problems share with
            `functools.partial`.
        data: A pytree of arrays with rows on the first axis, or a table. Without
            `groups`, a row holds all of a problem's data. With them, the model gets a
            group's rows on the first axis.
        groups: A label for each row, or the names of the columns that have them. If
            groups are uneven, the rows must be independent given the latent sites, and
            deterministic sites with a value for each row are left out.

    Returns:
        An object whose `estimate(key)` and `evidence(key)` give the results.

    Examples:
        >>> import numpyro
        >>> def model(count):
        ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential(1.0))
        ...     numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=count)
        >>> data = {"ward": ["b", "a", "b", "a", "a"], "count": [3, 0, 4, 1, 1]}
        >>> wards = uis.integrations.numpyro.from_model_each(model, data, groups="ward")
        >>> wards.estimate(jax.random.key(0)).mean["rate"].round(2).tolist()
        [0.75, 2.67]
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.each import read_each

    table = read_table(data, groups)
    return Posteriors(read_each(model, table, groups is not None), table)


def maximum_likelihood(
    key: Array,
    model: Callable[..., Any],
    data: Any,
    *,
    groups: Any = None,
    initial_params: Mapping[str, Any] | None = None,
    weights: Any = None,
    fixed: Mapping[str, Any] | Sequence[str] = (),
    names: Mapping[str, Sequence[Any]] | None = None,
    **options: Any,
) -> LikelihoodFit:
    """`jaxuis.maximum_likelihood` for a model of one group.

    Its `numpyro.param` sites are the shared parameters, and its latent sites are
    integrated out. Everything that is given or reported is on the constrained scale.

    Args:
        key: A PRNG key.
        model: Takes one group's columns, as for `from_model_each`.
        data: A pytree of arrays with rows on the first axis, or a table.
        groups: A label for each row, or the names of the columns that have them.
        initial_params: Values for any of the param sites, in place of the model's own.
        weights: A number for each row, or the name of a column.
        fixed: The parameters to hold still, by name.
        names: Labels for the coordinates of vectors, by the name of their site.
        **options: The others of `jaxuis.maximum_likelihood`, such as `quantiles`.

    Returns:
        A `LikelihoodFit`, whose `params` is a dict. In `predict`, x is a dict of the
        continuous latent sites, and the prior leaves out observed sites and factors.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     mean = numpyro.param("mean", 0.0)
        ...     sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
        ...     level = numpyro.sample("level", dist.Normal(mean, sd))
        ...     numpyro.sample("y", dist.Normal(level), obs=y)
        >>> data = {"y": [1.0, 2, 4, 5, 7, 8], "site": [0, 0, 1, 1, 2, 2]}
        >>> fit = uis.integrations.numpyro.maximum_likelihood(
        ...     jax.random.key(0), model, data, groups="site"
        ... )
        >>> round(float(fit.params["sd"]), 1)
        2.3
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.each import read_each
    from jaxuis.integrations._numpyro.params import read_params

    chosen, table = FitOptions(**options), read_table(data, groups)
    density = read_each(model, table, groups is not None)
    parameters = read_params(density, initial_params or {}, fixed, names)
    given = density, parameters, table, density.start, weights, chosen
    return fit_model(key, *given, reports_sites=True)


def hierarchical(
    key: Array,
    model: Callable[..., Any],
    plate: str,
    data: Any,
    *,
    groups: Any = None,
    quantiles: Sequence[float] = (0.025, 0.975),
    num_draws: int = 1000,
    max_hard_folds: int = 50,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> HierarchicalPosterior:
    """`jaxuis.hierarchical` for a model of all the data, as NUTS would take it.

    The latent sites in the plate are integrated out, and the others are the shared
    parameters. Results are on the constrained scale.

    Args:
        key: A PRNG key.
        model: Takes all its data as columns, as for `from_model_each`.
        plate: The name of its plate of groups.
        data: A table, or a pytree of arrays with rows on the first axis.
        groups: The column of codes from 0 by which the model looks a row's group up.
            Without it, each row is one member of the plate.
        quantiles: The levels to find, for the shared parameters and for each group.
        num_draws: How many joint draws of them all to keep.
        max_hard_folds: How many groups may get a run of their own when left out.
        fence: Whether to stay within 20 scales of a mode, as for `estimate_each`.
        devices: Devices to share the groups, such as `jax.devices()`.
        progress: Whether to show the phase and the passes over the groups.

    Returns:
        A `HierarchicalPosterior`, whose `posteriors` has the sites in the plate.

    Raises:
        ValueError: If the model's density is not that of its groups, one at a time.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     mean = numpyro.sample("mean", dist.Normal())
        ...     with numpyro.plate("site", 3):
        ...         level = numpyro.sample("level", dist.Normal(mean))
        ...         numpyro.sample("y", dist.Normal(level), obs=y)
        >>> found = uis.integrations.numpyro.hierarchical(
        ...     jax.random.key(0), model, "site", {"y": [2.0, 3.0, 5.0]}
        ... )
        >>> round(float(found.mean["mean"]), 1)
        2.0
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.plates import read_plated

    where: dict[str, Any] = {"fence": fence, "devices": devices, "progress": progress}
    options, table = FitOptions(quantiles, num_draws, **where), read_table(data, groups)
    density = read_plated(model, table, plate, groups)
    position, params = density.split(density.joint.start)
    parameters = Parameters(params, (), None)
    setting = Setting(density, parameters, table, position, None, options)  # type: ignore[arg-type]
    hyperprior = Hyperprior(density.hyperprior, density.hyperprior.constrain)
    return find_posterior(key, setting, hyperprior, max_hard_folds)


def leave_one_out(
    key: Array,
    model: Callable[..., Any],
    site: str | Sequence[str],
    *,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    groups: Any = None,
    **options: Any,
) -> CrossValidation:
    """`jaxuis.leave_one_out` for the rows of one observed site, or of several.

    Args:
        key: A PRNG key.
        model: It is called as `model(*args, **kwargs)`.
        site: The observed site's name. Each member of its batch is a row, in row-major
            order. Rows that are masked, or whose value is missing, are no folds. A
            list names sites with the same rows, whose terms are left out together.
        args: The model's positional arguments.
        kwargs: Its keyword arguments.
        groups: A label for each row.
        **options: `tolerance`, `proposal`, `max_cost`, `max_hard_folds`, `fence`,
            `devices` and `progress`. A proposal is on the coordinates of `from_model`.

    Returns:
        A `CrossValidation`, with a fold for each row or group.

    Examples:
        >>> import numpyro
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential(1.0))
        ...     numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=counts)
        >>> found = uis.integrations.numpyro.leave_one_out(
        ...     jax.random.key(0), model, "count", args=(jnp.array([3, 0, 4, 1]),)
        ... )
        >>> round(found.elpd)
        -9
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.folds import read_folds

    chosen, run = Options(**options), functools.partial(model, *args, **(kwargs or {}))
    return cross_validate(key, read_folds(run, site, groups), chosen)


def from_guide(
    guide: Any, params: dict[str, Array], *, defensive: float = 0.2
) -> Proposal:
    """A fitted autoguide, as a proposal for the `log_density` of `from_model`.

    Args:
        guide: An `AutoNormal`, or an `AutoContinuous` guide that can give its density
            at any point. `AutoBNAFNormal` and `AutoDAIS` cannot.
        params: Its fitted parameters, such as `svi_result.params`.
        defensive: The share of a Student-t twice as wide as the guide. Variational
            fits tend to be too narrow for importance sampling; 0 leaves it out.

    Returns:
        A `Proposal` on the model's unconstrained coordinates.

    Examples:
        >>> import numpyro, optax
        >>> from numpyro.infer import SVI, Trace_ELBO, autoguide
        >>> def model():
        ...     numpyro.sample("rate", numpyro.distributions.Gamma(3.0, 1.0))
        >>> guide = autoguide.AutoNormal(model)
        >>> svi = SVI(model, guide, optax.adam(0.05), Trace_ELBO())
        >>> key = jax.random.key(0)
        >>> fitted = svi.run(key, 200, progress_bar=False)
        >>> proposal = uis.integrations.numpyro.from_guide(guide, fitted.params)
        >>> proposal.sample(jax.random.key(1), 5)["rate"].shape
        (5,)
    """
    require("numpyro")
    from jaxuis.integrations._numpyro.guides import law_of

    if not 0 <= defensive < 1:
        raise ValueError(f"defensive must lie in [0, 1), but it is {defensive}.")
    with full_precision():
        fitted = law_of(guide, params)
        if not defensive:
            return fitted
        draws = fitted.sample(jax.random.key(0), _MOMENT_DRAWS)
        centre = jax.tree.map(lambda leaf: leaf.mean(axis=0), draws)
        covariance = jnp.cov(jax.vmap(flatten_position(centre)[1].flatten)(draws).T)
    wide = proposals.student_t(centre, covariance=4 * covariance)
    return proposals.mixture([fitted, wide], [1 - defensive, defensive])
