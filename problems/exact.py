"""Targets with a known mean of f, or log Z, from a closed form or quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxuis as uis
from problems import hard_targets


class Problem(NamedTuple):
    log_density: Callable
    start: Any
    f: Callable | None  # None for log Z
    truth: float
    is_easy: bool = False
    in_float64: bool = False
    proposal: Any = None  # in place of `fit`'s


def log_gamma():
    """exp(x) has a Gamma law."""
    return Problem(lambda x: 3 * x - jnp.exp(x), 0.0, jnp.exp, 3.0, is_easy=True)


def regression():
    """A slope in a linear regression with five correlated covariates."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 5)) + rng.standard_normal((30, 1))
    response = design.sum(axis=1) + rng.standard_normal(30)
    mean = np.linalg.solve(design.T @ design + np.eye(5), design.T @ response)

    def log_density(beta):
        return -(jnp.sum((response - design @ beta) ** 2) + beta @ beta) / 2

    return Problem(
        log_density, np.zeros(5), lambda beta: beta[0], mean[0], is_easy=True
    )


def tail_probability():
    """An event of chance 0.007 under a logistic law."""

    def log_density(x):
        return jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)

    return Problem(
        log_density, 1.0, lambda x: x > 5, stats.logistic.sf(5), is_easy=True
    )


def banana():
    """The curved coordinate of a banana."""

    def log_density(x):
        return -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2

    return Problem(log_density, np.zeros(2), lambda x: x[1], 0.5)


def nan_corner():
    """Michaelis-Menten kinetics in (log K, log V), with a ridge and a NaN corner."""
    doses, rates = np.array([0.5, 1, 2, 3]), np.array([0.2, 0.33, 0.5, 0.6])

    def defined(u, xp):
        fitted = xp.exp(
            u[1][..., None] - xp.logaddexp(u[0][..., None] - np.log(doses), 0)
        )
        misfit = xp.sum((rates - fitted) ** 2, axis=-1) / (2 * 0.06**2)
        return -misfit - xp.logaddexp(u[0], -u[0]) - xp.logaddexp(u[1], -u[1])

    log_k, log_ratio = np.meshgrid(np.arange(-8, 30, 0.02), np.arange(-4, 4, 0.01))
    weights = np.exp(defined(np.stack([log_k, log_k + log_ratio]), np))
    return Problem(
        lambda u: jnp.where(u[1] - u[0] > 4, jnp.nan, defined(u, jnp)),
        np.zeros(2),
        lambda u: jnp.exp(u[0]),
        np.average(np.exp(log_k), weights=weights),
        in_float64=True,
    )


def student_moment(df, power):
    truth = 2 * integrate.quad(lambda x: x**power * stats.t.pdf(x, df), 0, np.inf)[0]
    return Problem(
        lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / df),
        0.0,
        lambda x: jnp.abs(x) ** power,
        truth,
    )


def heavy_f():
    """|x|^2.5 under Student's t with 5 degrees: its own variance is infinite."""
    return student_moment(5, 2.5)


def heavier_f():
    """|x|^2.2 under Student's t with 3 degrees: ω·f has an infinite variance."""
    return student_moment(3, 2.2)


def heavy_weights():
    """A normal proposal that is too narrow, so that the weights have three moments."""
    proposal = uis.proposals.normal(0.0, (2 / 3) ** 0.5)
    return Problem(lambda x: -(x**2) / 2, 0.0, jnp.cos, np.exp(-0.5), proposal=proposal)


def banana_evidence():
    """log Z of the banana."""
    return banana()._replace(f=None, truth=np.log(np.pi))


def two_modes_evidence():
    """log Z of two distant modes in five dimensions."""
    log_density, start, log_z, _ = hard_targets.two_modes()
    return Problem(log_density, start, None, log_z, is_easy=True)


_ALL = (
    log_gamma,
    regression,
    tail_probability,
    banana,
    nan_corner,
    heavy_f,
    heavier_f,
    heavy_weights,
    banana_evidence,
    two_modes_evidence,
)
PROBLEMS = {make.__name__: make for make in _ALL}
