"""Experiments whose design is chosen by its expected gain in information."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm


class Experiment(NamedTuple):
    """x is standard normal. `law(x, design)` gives the data's means and deviations."""

    law: Callable
    size: int
    first_design: np.ndarray

    def simulate(self, key, design):
        x_key, y_key = jax.random.split(key)
        x = jax.random.normal(x_key, (self.size,))
        mean, deviation = self.law(x, design)
        return x, mean + deviation * jax.random.normal(y_key, mean.shape)

    def log_likelihood(self, x, y, design):
        return norm.logpdf(y, *self.law(x, design)).sum()

    def log_joint(self, y, design):
        return lambda x: norm.logpdf(x).sum() + self.log_likelihood(x, y, design)


def _levels(x, times, noise=1):
    absorption, elimination, volume = jnp.array([1, 0.1, 20]) * jnp.exp(0.05**0.5 * x)
    curve = jnp.exp(-elimination * times) - jnp.exp(-absorption * times)
    mean = 400 / volume * absorption / (absorption - elimination) * curve
    return mean, noise * jnp.sqrt(0.1 + 0.01 * mean**2)


# Blood is taken 15 times after one dose (Goda and others; doi 10.1137/20M1338848).
DRUG = Experiment(_levels, 3, np.arange(1.0, 16))
PRECISE_DRUG = DRUG._replace(law=functools.partial(_levels, noise=1 / 3))

_NOISE = 0.2


def _line(x, times):
    return x[0] + x[1] * times, _NOISE


LINE = Experiment(_line, 2, np.array([-1.0, 0.5, 2.0]))


def exact_gain_of_line(times):
    design = jnp.stack([jnp.ones_like(times), times])
    return jnp.linalg.slogdet(jnp.eye(2) + design @ design.T / _NOISE**2)[1] / 2
