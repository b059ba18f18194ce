"""Batches of posteriors whose distribution functions are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats


class Laws(NamedTuple):
    """Each row of `data` is a problem. `cdf` is that of f, with the problems last."""

    log_density: Callable
    data: Any
    start: Any
    f: Callable
    cdf: Callable

    @property
    def arguments(self):
        return lambda x: 0.0, self.log_density, self.data, self.start, self.f

    def quantiles(self, levels):
        """With the problems first, by bisection on a scale that is fine near zero."""
        levels = np.reshape(levels, (-1, 1))
        found = np.zeros((len(levels), len(self.data[0])))
        for step in 40 / 2 ** np.arange(50):
            found += np.where(self.cdf(1e-30 * np.sinh(found)) < levels, step, -step)
        return 1e-30 * np.sinh(found).T


def gamma(count):
    """A rate, by its logarithm. The smallest shapes are very skewed."""
    shapes, rates = np.geomspace(0.5, 100, count), np.linspace(0.1, 5, count)

    def log_density(x, row):
        return row[0] * x - row[1] * jnp.exp(x)

    law = stats.gamma(shapes, scale=1 / rates)
    return Laws(log_density, (shapes, rates), 0.0, jnp.exp, law.cdf)


def beta(count):
    """A chance, by its logit."""
    a, b = np.exp(np.random.default_rng(0).uniform(0, 4, (2, count)))

    def log_density(x, row):
        return row[0] * jax.nn.log_sigmoid(x) + row[1] * jax.nn.log_sigmoid(-x)

    return Laws(log_density, (a, b), 0.0, jax.nn.sigmoid, stats.beta(a, b).cdf)


def hard_edge(count):
    """A normal law, cut off below zero."""
    centres = np.linspace(-1, 2, count)

    def log_density(x, row):
        return jnp.where(x > 0, norm.logpdf(x, row[0]), -jnp.inf)

    law = stats.truncnorm(-centres, np.inf, centres)
    return Laws(log_density, (centres,), 1.0, lambda x: x, law.cdf)


def two_modes(count):
    """The first coordinate of two round normal laws in a plane."""
    rng = np.random.default_rng(0)
    shares, gaps = rng.uniform(0.1, 0.9, count), rng.uniform(3, 12, count)

    def log_density(x, row):
        share, gap = row
        first = jnp.log(share) + norm.logpdf(x).sum()
        return jnp.logaddexp(first, jnp.log1p(-share) + norm.logpdf(x, gap, 0.7).sum())

    def cdf(x):
        return shares * stats.norm.cdf(x) + (1 - shares) * stats.norm.cdf(x, gaps, 0.7)

    return Laws(log_density, (shares, gaps), np.zeros(2), lambda x: x[0], cdf)


def five_gammas(count):
    """The sum of five rates, which no one coordinate shows."""
    shapes = np.geomspace(2, 30, count)

    def log_density(x, row):
        return jnp.sum(row[0] * x - jnp.exp(x))

    law = stats.gamma(5 * shapes)
    return Laws(
        log_density, (shapes,), np.zeros(5), lambda x: jnp.exp(x).sum(), law.cdf
    )


LAWS = {x.__name__: x for x in (gamma, beta, hard_edge, two_modes, five_gammas)}
