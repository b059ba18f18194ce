"""Targets with several modes, a funnel or many dimensions, and a known log Z."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats


class Target(NamedTuple):
    log_density: Callable
    start: Any
    log_z: float
    mean: np.ndarray


def two_modes(size=5):
    """0.3 N(3, 0.5²) + 0.7 N(-3, 0.5²), started near the lighter mode."""

    def log_density(x):
        parts = [norm.logpdf(x, centre, 0.5).sum() for centre in (3, -3)]
        return jnp.logaddexp(math.log(0.3) + parts[0], math.log(0.7) + parts[1])

    return Target(log_density, np.ones(size), 0.0, np.full(size, -1.2))


def wide_and_narrow(size=20, centre=3, scale=0.5):
    """0.3 N(-3, 1) + 0.7 N(centre, scale²). Tempering empties the second."""

    def log_density(x):
        wide, narrow = norm.logpdf(x, -3, 1).sum(), norm.logpdf(x, centre, scale).sum()
        return jnp.logaddexp(math.log(0.3) + wide, math.log(0.7) + narrow)

    return Target(log_density, np.zeros(size), 0.0, np.full(size, 0.7 * centre - 0.9))


def switching_labels(num_groups=3):
    """The means of an equal mixture of N(mean, 1) laws, with N(0, 5²) priors.

    The truth sums over every way to assign the nine observations.
    """
    data = np.array([-6.3, -5.4, -5.9, 0.4, -0.2, 1.1, 7.5, 6.6, 7.1])

    def log_density(means):
        terms = norm.logpdf(data[:, None], means[None]) - math.log(num_groups)
        return jax.nn.logsumexp(terms, axis=1).sum() + norm.logpdf(means, 0, 5).sum()

    labels = np.array([*itertools.product(range(num_groups), repeat=len(data))])
    members = labels[..., None] == np.arange(num_groups)
    precisions, sums = members.sum(axis=1) + 1 / 25, data @ members
    log_joint = np.sum(sums**2 / precisions - np.log(25 * precisions), axis=1) / 2
    log_joint += stats.norm.logpdf(data).sum() - len(data) * math.log(num_groups)
    mean = special.softmax(log_joint) @ (sums / precisions)
    return Target(log_density, np.zeros(num_groups), special.logsumexp(log_joint), mean)


def funnel(size=10):
    """Neal's: v ~ N(0, 3²), and the other coordinates have variance exp(v)."""

    def log_density(x):
        rest = x[1:] @ x[1:] * jnp.exp(-x[0]) + (size - 1) * (
            x[0] + math.log(2 * math.pi)
        )
        return norm.logpdf(x[0], 0, 3) - rest / 2

    return Target(log_density, np.zeros(size), 0.0, np.zeros(size))


def skewed(size=100):
    """Logs of Gamma variables of shapes 1 to 3, mixed to have correlations of 0.8."""
    shapes, lags = np.linspace(1, 3, size), np.arange(size)
    factor = np.linalg.cholesky(0.8 ** np.abs(lags[:, None] - lags[None]))
    inverse = np.linalg.inv(factor)

    def log_density(x):
        logs = inverse @ x
        return jnp.sum(shapes * logs - jnp.exp(logs))

    log_z = special.gammaln(shapes).sum() + np.log(np.diag(factor)).sum()
    return Target(log_density, np.zeros(size), log_z, factor @ special.digamma(shapes))


def correlated_normal(size=100):
    """Neighbours have a correlation of 0.8, and the scales run from 0.1 to 10."""
    scales, lags = np.geomspace(0.1, 10, size), np.arange(size)
    factor = scales[:, None] * np.linalg.cholesky(
        0.8 ** np.abs(lags[:, None] - lags[None])
    )
    inverse = np.linalg.inv(factor)
    log_z = size / 2 * math.log(2 * math.pi) + np.log(np.diag(factor)).sum()
    return Target(
        lambda x: -jnp.sum((inverse @ (x - 1)) ** 2) / 2,
        np.zeros(size),
        log_z,
        np.ones(size),
    )


def gaussian_process(size=66):
    """Poisson counts with a latent process, its length and its scale. Z is unknown."""
    num_points = size - 2
    places = np.linspace(0, 10, num_points)
    counts = np.random.default_rng(0).poisson(np.exp(2 + np.sin(places)))
    squares = (places[:, None] - places[None]) ** 2

    def log_density(x):
        kernel = jnp.exp(2 * x[1] - squares / (2 * jnp.exp(2 * x[0])))
        jitter = 1e-4 * jnp.exp(2 * x[1]) * np.eye(num_points)
        log_rates = jnp.linalg.cholesky(kernel + jitter) @ x[2:]
        return jnp.sum(counts * log_rates - jnp.exp(log_rates)) - x @ x / 2

    return Target(log_density, np.zeros(size), math.nan, np.nan)
