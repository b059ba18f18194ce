"""A hard problem gets the right answer or a reason, and changes no other."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import special, stats

import jaxuis as uis
from tests.support import KEY, TOLERANCE

pytestmark = [pytest.mark.slow, pytest.mark.heavy]


def with_normal(log_density):
    return lambda x, y, a: log_density(x, a) + norm.logpdf(y)


def two_modes(x, a):
    near, far = norm.logpdf(x, 0, 0.9), norm.logpdf(x, 20 * a, 0.1)
    return jnp.logaddexp(math.log(0.8) + near, math.log(0.2) + far)


# Each is a log density of (x, y), with a parameter a near 1, and its mean of x.
SOUND = {
    "plain": (with_normal(norm.logpdf), lambda a: a),
    "a narrow far mode": (with_normal(two_modes), lambda a: 4 * a),
    "a saddle at the start": (
        with_normal(
            lambda x, a: jnp.logaddexp(norm.logpdf(x, -5 * a), norm.logpdf(x, 5 * a))
        ),
        lambda a: 0 * a,
    ),
    "a kink": (with_normal(lambda x, a: -jnp.abs(x - a)), lambda a: a),
    "a bound past the start": (
        with_normal(lambda x, a: jnp.where(x > a, -x, -jnp.inf)),
        lambda a: a + 1,
    ),
    "NaN far out": (
        with_normal(lambda x, a: jnp.where(abs(x) < 40, norm.logpdf(x, a), jnp.nan)),
        lambda a: a,
    ),
    "a funnel": (
        lambda x, y, a: norm.logpdf(x, a, 1.5) + norm.logpdf(y, 0, jnp.exp(x / 2)),
        lambda a: a,
    ),
    "a banana": (
        lambda x, y, a: norm.logpdf(y) + norm.logpdf(x, a * y**2),
        lambda a: a,
    ),
}
# And here, the reason that it must be given.
FAULTY = {
    "a flat direction": (lambda x, y, a: norm.logpdf(x, a), "improper"),
    "a ridge": (lambda x, y, a: norm.logpdf(x + 2 * y, a), "improper"),
    "no peak": (with_normal(lambda x, a: -jax.nn.softplus(-a * x)), "improper"),
    "a plateau": (
        with_normal(lambda x, a: jnp.logaddexp(norm.logpdf(x, a), -15)),
        "improper",
    ),
    "a slow fall": (lambda x, y, a: -0.75 * jnp.log1p((x - a) ** 2 + y**2), "improper"),
    "no support": (lambda x, y, a: x - jnp.inf, "no start"),
    "NaN nearby": (
        with_normal(lambda x, a: jnp.where(x < 2, norm.logpdf(x, a), jnp.nan)),
        "invalid density",
    ),
    "no mean": (with_normal(lambda x, a: -jnp.log1p((x - a) ** 2)), "heavy tail"),
    "forty modes": (
        with_normal(lambda x, a: 30 * jnp.cos(6 * (x - a)) + norm.logpdf(x, 0, 8)),
        "many modes",
    ),
    "large terms": (
        with_normal(lambda x, a: (norm.logpdf(x, a) + 1e7 * a) - 1e7),
        "rounding",
    ),
    "a coarse grid": (
        with_normal(lambda x, a: norm.logpdf(x, 58_000.3 * a, 0.005)),
        "rounding",
    ),
}
KINDS = SOUND | FAULTY
A = np.linspace(0.9, 1.1, 6)
NAMES = np.repeat(list(KINDS), len(A))


def log_likelihood(x, row):
    return jax.lax.switch(row["kind"], [f for f, _ in KINDS.values()], *x, row["a"])


def run(kinds, a, key=KEY):
    data = {"kind": kinds, "a": a, "unused": np.full(len(a), np.nan)}
    return uis.estimate_each(key, lambda x: 0.0, log_likelihood, data, (0.0, 0.0))


@functools.cache
def everything(seed):
    kinds = np.repeat(np.arange(len(KINDS)), len(A))
    return run(kinds, np.tile(A, len(KINDS)), jax.random.key(seed))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.ci_rows("0")
def test_each_is_right_or_has_its_reason_and_changes_no_other(seed):
    found = everything(seed)
    for name, (_, mean) in SOUND.items():
        own = found[name == NAMES]
        assert own.is_reliable.sum() >= len(A) - 1, (name, own)
        z = (own.mean[0] - mean(A)) / own.standard_error[0]
        assert np.abs(z[own.is_reliable]).max() < TOLERANCE, name
    for name, (_, reason) in FAULTY.items():
        own = found[name == NAMES]
        assert not own.is_reliable.any() and reason in own.reasons, (name, own)
    assert np.isnan(found[NAMES == "a flat direction"].mean[0]).all()

    a = np.r_[A, np.nan]
    alone = run(np.zeros(len(a), int), a, jax.random.key(seed))
    assert list(alone.reasons) == [""] * len(A) + ["missing data"]
    np.testing.assert_allclose(alone[:-1].mean, found[: len(A)].mean, atol=1e-6)


@pytest.mark.exhaustive
def test_a_gap_that_gives_no_nan_and_an_integer_that_wraps_are_flagged():
    def log_likelihood(x, row):
        return norm.logpdf(x, jnp.where(row["y"] > 0, 1, -1) + jnp.nansum(row["count"]))

    count = np.ma.masked_equal([0, 0, -1, 2**32], -1)
    data = {"y": [1.0, np.nan, 1.0, 1.0], "count": count}
    problem = KEY, norm.logpdf, log_likelihood, data, 0.0
    found = uis.estimate_each(*problem)
    assert list(found.reasons) == ["", "missing data", "missing data", "rounding"]
    assert uis.estimate_each(*problem, allow_missing=True).is_reliable[:3].all()


@pytest.mark.exhaustive
def test_rare_events_are_right_or_flagged_and_so_is_a_nan_in_f():
    def f(x):
        return x > 0, jnp.where(x < -1000, jnp.nan, 1.0)

    levels = np.r_[np.linspace(0, 5, 100), 500, -500, 2000]
    found = uis.estimate_each(
        KEY, lambda x: 0.0, lambda x, c: norm.logpdf(x, -c), levels, 0.0, f
    )
    assert list(found.reasons[100:]) == ["unseen event"] * 2 + ["nonfinite f"]
    seen = found[:100]
    z = (seen.mean[0] - stats.norm.sf(levels[:100])) / seen.standard_error[0]
    assert seen.is_reliable.all() and np.abs(z).max() < TOLERANCE


@pytest.mark.exhaustive
def test_float32_that_cuts_off_a_tail_or_shifts_the_data_is_in_the_error_or_flagged():
    def log_likelihood(x, row):  # the logit of a Beta(shape, 1) draw, which underflows
        (shape, far), p = row, jax.nn.sigmoid(x[0])
        log_beta = shape * jnp.log(p) - jax.nn.softplus(x[0])
        return log_beta + norm.logpdf(far, x[1], 0.1)

    shapes, far = np.array([3, 3, 3, 0.02]), np.array([0.3, 5000.3, 2_459_000.3, 0.3])
    found = uis.estimate_each(KEY, lambda x: 0.0, log_likelihood, (shapes, far), [0, 0])
    assert list(found.reasons) == ["", "", "rounding", "rounding"]
    assert "jax_enable_x64" in found.warnings[0]
    errors = found.mean - np.c_[special.digamma(shapes) + np.euler_gamma, far]
    assert np.all(np.abs(errors / found.standard_error)[:2] < TOLERANCE)


@pytest.mark.exhaustive
def test_a_solver_is_kept_from_wild_points():
    times = np.linspace(0, 2, 5)

    def log_likelihood(x, y):
        path = odeint(
            lambda u, t, k: -k * u, 1.0, times, jnp.exp(x), rtol=1e-6, atol=1e-6
        )
        return norm.logpdf(y, path, 0.1).sum()

    y = np.random.default_rng(0).normal(np.exp(-times), 0.1, (6, 5))
    found = uis.estimate_each(KEY, norm.logpdf, log_likelihood, y, 0.0)
    x = np.linspace(-6, 6, 4001)
    gaps = y[:, None] - np.exp(-np.exp(x)[:, None] * times)
    truth = special.softmax(-(x**2) / 2 - 50 * np.sum(gaps**2, axis=2), axis=1) @ x
    assert found.is_reliable.all()
    assert np.all(abs(found.mean - truth) < TOLERANCE * found.standard_error)
