"""Hierarchical models, with exact posteriors, evidences and leave-one-group-out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

from problems import mixed, reference_data


class Exact(NamedTuple):
    """`errors` has those of the first four. `more` is whatever else is known."""

    mean: np.ndarray
    deviation: np.ndarray
    log_z: float
    elpd: float
    errors: tuple = (0, 0, 0, 0)
    more: Any = None


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    log_hyperprior: Callable
    model: mixed.Mixed
    exact: Callable

    @property
    def arguments(self):
        return self.log_hyperprior, *self.model.arguments


def on_grid(axes, log_prior, log_zs, **more):
    """From the log densities on a grid; `log_zs` has the groups on a first axis."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"))
    logs = log_prior + log_zs.sum(axis=0) + sum(np.log(x[1] - x[0]) for x in axes)
    log_z, shares = special.logsumexp(logs), special.softmax(logs)

    def average(values):
        return np.tensordot(values, shares, shares.ndim)

    mean = average(points)
    pointwise = np.array([log_z - special.logsumexp(logs - x) for x in log_zs])

    def quantiles(levels):
        each = []
        for i, axis in enumerate(axes):
            masses = np.moveaxis(shares, i, 0).reshape(len(axis), -1).sum(axis=1)
            each.append(np.interp(levels, masses.cumsum() - masses / 2, axis))
        return np.transpose(each)

    more = {name: average(x) for name, x in more.items()}
    more |= {"pointwise": pointwise, "quantiles": quantiles}
    deviation = np.sqrt(average(points**2) - mean**2)
    return Exact(mean, deviation, log_z, pointwise.sum(), more=more)


def schools(is_centred, first=28.0, is_vague=False):
    """Eight schools (Rubin, 1981), in μ and log τ. `first` is the first effect.

    A vague prior on log τ, with a larger first effect, leaves a long, low shelf.
    """
    y = np.array([first, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_hyperprior(params):
        if is_vague:
            return vague(params)
        half_cauchy = jnp.log(2) + cauchy.logpdf(jnp.exp(params[1]), 0, 5)
        return norm.logpdf(params[0], 0, 5) + half_cauchy + params[1]

    def log_prior(x, params):
        return (
            norm.logpdf(x, params[0], jnp.exp(params[1]))
            if is_centred
            else norm.logpdf(x)
        )

    def log_likelihood(x, row, params):
        effect = x if is_centred else params[0] + jnp.exp(params[1]) * x
        return norm.logpdf(row[0], effect, row[1])

    def exact():
        axes = np.linspace(-30, 35, 1301), np.linspace(-25, 9, 1361)
        mu, tau = axes[0][:, None], np.exp(axes[1])[None]
        prior = (
            stats.norm.logpdf(mu, 0, 5)
            + stats.halfcauchy.logpdf(tau, 0, 5)
            + np.log(tau)
        )
        if is_vague:
            prior = stats.norm.logpdf(mu, 0, 5) + stats.norm.logpdf(np.log(tau), 0, 5)
        own, noise = y[:, None, None], sigma[:, None, None] ** 2
        share = tau**2 / (tau**2 + noise)
        effects = mu + share * (own - mu)
        log_zs = stats.norm.logpdf(own, mu, np.sqrt(tau**2 + noise))
        return on_grid(
            axes, prior, log_zs, effects=effects, squares=effects**2 + share * noise
        )

    model = mixed.Mixed(
        log_prior, log_likelihood, (y, sigma), 0.0, np.zeros(2), None, None
    )
    return Hierarchy(log_hyperprior, model, exact)


def random_slope(count=30):
    """Each group has an intercept and a slope. Their mean and two scales are shared."""
    rng, times = np.random.default_rng(0), np.arange(5.0) - 2
    y = rng.normal(
        rng.normal(1, 1.5, (count, 1)) + rng.normal(0, 0.5, (count, 1)) * times
    )

    def log_likelihood(z, row, params):
        level, slope = jnp.exp(params[1:]) * z
        return norm.logpdf(row[0], params[0] + level + slope * row[1])

    def exact():
        """A group's mean, slope and residuals are independent."""
        axes = [np.linspace(*x, 101) for x in ((-1.5, 3.5), (-0.7, 1.6), (-5, 1))]
        mean, log_level, log_slope = np.meshgrid(*axes, indexing="ij", sparse=True)
        means, slopes = y.mean(axis=1), y @ times / 10
        rest = np.sum((y - means[:, None] - slopes[:, None] * times) ** 2, axis=1)
        means, slopes, rest = (x[:, None, None, None] for x in (means, slopes, rest))
        log_zs = stats.norm.logpdf(means, mean, np.sqrt(np.exp(2 * log_level) + 1 / 5))
        log_zs = log_zs + stats.norm.logpdf(
            slopes, 0, np.sqrt(np.exp(2 * log_slope) + 0.1)
        )
        log_zs += -rest / 2 - 1.5 * np.log(2 * np.pi) - np.log(50) / 2
        prior = sum(stats.norm.logpdf(x) for x in (mean, log_level, log_slope))
        return on_grid(axes, prior, log_zs)

    data, groups = (y.ravel(), np.tile(times, count)), np.arange(count).repeat(5)
    given = log_likelihood, data, np.zeros(2), np.zeros(3), groups, None
    model = mixed.Mixed(mixed.standard_normal, *given)
    return Hierarchy(lambda params: norm.logpdf(params).sum(), model, exact)


def vague(params):
    return norm.logpdf(params, 0, 5).sum()


def toenail(size):
    """Only the model with one effect has a reference."""

    def exact():
        found = reference_data.read_json("mixed/hierarchical.json")[f"toenail{size}"]
        names = "mean", "standard_deviation", "log_z", "elpd"
        # The file has four decimals.
        errors = tuple(np.hypot(found["errors"][x], 5e-5) for x in names)
        return Exact(*(np.array(found[x]) for x in names), errors)

    return Hierarchy(vague, mixed.toenail(size), exact)


def simulated_trial(count):
    """Like the toenail trial, with one effect. It has no reference."""
    rng, groups = np.random.default_rng(0), np.arange(7 * count) // 7
    drug, months = groups % 2, np.tile([0.0, 1, 2, 3, 6, 9, 12], count)
    fixed = mixed.with_intercept(drug, months, drug * months)
    logits = fixed @ [-1.6, -0.2, -0.4, -0.1] + rng.normal(0, 4, count)[groups]
    response = logits > rng.logistic(size=len(groups))
    return Hierarchy(
        vague, mixed.logistic(fixed, fixed[:, :1], response, groups, None), None
    )


HIERARCHIES = {
    "centred_schools": functools.partial(schools, True),
    "schools": functools.partial(schools, False),
    "outlying_school": functools.partial(schools, True, 150.0),
    "vague_schools": functools.partial(schools, False, 90.0, True),
    "random_slope": random_slope,
    "toenail1": functools.partial(toenail, 1),
}
