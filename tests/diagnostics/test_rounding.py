"""float32's error is measured, told with its real size, and else not mentioned."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxuis as uis
from jaxuis._jax.closures import hoist
from jaxuis._jax.widening import Float64Map, unless_no_float64
from jaxuis._many.programs import Programs
from tests.support import KEY, TOLERANCE, assert_agrees, standard

COUNTS = np.random.default_rng(0).poisson(1e6, 12)
NOISE = 0.01 * np.array([0.3, -1.1, 0.8, 0.4])


def counts(data=COUNTS):
    """Large terms that cancel. Its log Z, and the mean of the rate."""

    def log_density(u):
        prior = jstats.expon.logpdf(jnp.exp(u), scale=1e6) + u
        return prior + jstats.poisson.logpmf(data, jnp.exp(u)).sum()

    shape, rate = COUNTS.sum() + 1, 12 + 1e-6
    log_z = special.gammaln(shape) - shape * math.log(rate) - math.log(1e6)
    log_z -= special.gammaln(COUNTS + 1).sum()
    return log_density, math.log(1e6), jnp.exp, log_z, shape / rate


def readings(level, wrap=lambda function: function):
    """Data that float32 cannot hold, under a prior of N(round(level), 1)."""
    data, centre = level + NOISE, round(level)

    def log_density(x):
        return jstats.norm.logpdf(data, x, 0.01).sum() + jstats.norm.logpdf(x, centre)

    log_z = stats.multivariate_normal(cov=1e-4 * np.eye(4) + 1).logpdf(data - centre)
    mean = centre + (data - centre).sum() / (4 + 1e-4)
    return wrap(log_density), level, None, log_z, mean


def constant(size):
    return (
        lambda x: -((x - 0.3) ** 2) / 2 - size,
        *(0.0, None, math.log(2 * math.pi) / 2 - size, 0.3),
    )


def both_summaries(log_density, start, f, log_z, mean):
    proposal = uis.proposals.laplace(log_density, start)
    yield uis.evidence(KEY, log_density, proposal), log_z
    yield uis.estimate(KEY, log_density, proposal, f), mean


def assert_tells_its_size(summary, truth):
    error, warning = abs(summary.mean - truth), summary.warnings[0]
    assert error > TOLERANCE * summary.standard_error and "jax_enable_x64" in warning
    told = float(re.search(r"by (?:about|up to) ([^,]+),", warning)[1])
    assert told == pytest.approx(error, rel=0.3)


COARSE = {
    "counts": counts,
    "counts that are JAX's already": lambda: counts(jnp.asarray(COUNTS)),
    "readings": lambda: readings(58_000.3),
    "a small error, behind jit": lambda: readings(5800.3, jax.jit),
}


@pytest.mark.parametrize("name", COARSE)
@pytest.mark.slow
@pytest.mark.ci_rows("counts")
def test_an_error_that_matters_is_told_with_its_size(name):
    for summary, truth in both_summaries(*COARSE[name]()):
        assert_tells_its_size(summary, truth)


@pytest.mark.slow
def test_float64_is_right_and_quiet(x64):
    for summary, truth in both_summaries(*counts()):
        assert_agrees(summary, truth)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_grid_coarser_than_the_posterior_does_not_blame_the_proposal():
    for summary, _ in both_summaries(*readings(2_459_000.3)):
        (warning,) = summary.warnings
        assert "far too coarse" in warning and "jax_enable_x64" in warning


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_large_total_that_does_no_harm_is_not_mentioned_on_ten_keys():
    """float32 spaces its numbers 0.008 apart there: 70 standard errors."""
    log_density, start, _, log_z, _ = constant(1e5)
    proposal = uis.proposals.laplace(log_density, start)
    for key in jax.random.split(KEY, 10):
        summary = uis.evidence(key, log_density, proposal)
        assert_agrees(summary, log_z)
        assert summary.standard_error < 2e-4


@pytest.mark.slow
def test_a_large_mean_keeps_its_digits_and_rounding_in_f_is_seen():
    proposal, log_density = uis.proposals.student_t(0.0), constant(0)[0]
    assert_agrees(
        uis.estimate(KEY, log_density, proposal, lambda x: x + 1e5), 1e5 + 0.3
    )
    large = jnp.float32(1e7)
    lossy = uis.estimate(KEY, log_density, proposal, lambda x: x / 10 + large - large)
    assert_tells_its_size(lossy, 0.03)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_filter_on_readings_that_float32_cannot_hold():
    data, normal = 58_000.3 + 3 * NOISE, uis.proposals.normal
    model = uis.state_space(
        normal(58_000.25, 0.0625),
        lambda x, t: normal(x, 0.02),
        lambda x, t: normal(x, 0.01),
        data,
    )
    times = np.arange(4)
    covariance = 0.0625**2 + 0.02**2 * np.minimum.outer(times, times) + 1e-4 * np.eye(4)
    truth = stats.multivariate_normal(cov=covariance).logpdf(data - 58_000.25)
    assert_tells_its_size(uis.evidence(KEY, *model, tolerance=0.004), truth)


def test_every_operation_is_widened_and_random_numbers_stay():
    tiny = jnp.float32(2.0**-30)

    def lost(x):  # zero in float32
        total = jax.lax.fori_loop(0, 4, lambda _, total: total + tiny, jnp.float32(1))
        return jax.lax.cond(x > 0, lambda: jax.nn.relu(total - 1), lambda: tiny)

    def noisy(x):
        return x + jax.random.normal(jax.random.key(0))

    one = np.ones(1, np.float32)
    assert lost(one[0]) == 0
    for function, expected in [(lost, 2.0**-28), (noisy, noisy(1.0))]:
        found = Float64Map(hoist(function, one[0]), one[0], function)(one.astype(float))
        assert found.dtype == np.float64
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def swamped_calls():
    """Each has a constant of 1e9 in its density, which float32 cannot hold."""

    def log_likelihood(x, y, params=0.0):
        return -((y - x - params) ** 2) / 2 - 1e9

    rows = standard, log_likelihood, np.array([1.0, 2.0]), 0.0
    density, proposal = constant(1e9)[0], uis.proposals.student_t(0.0)
    return {
        "estimate_each": lambda: uis.estimate_each(KEY, *rows),
        "leave_one_out": lambda: uis.leave_one_out(KEY, *rows),
        "evidence": lambda: uis.evidence(KEY, density, proposal, num_replicates=64),
    }


@pytest.mark.parametrize("name", swamped_calls())
@pytest.mark.slow
@pytest.mark.ci_rows("estimate_each")
def test_a_lack_of_memory_is_not_taken_for_a_lack_of_float64(name, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(Programs, "in_float64", lambda *_: fail)
    monkeypatch.setattr(Float64Map, "__call__", fail)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        swamped_calls()[name]()


def test_only_a_refusal_counts_as_a_lack_of_float64():
    device_error = jax.errors.JaxRuntimeError
    for error in (TypeError("float32 only"), device_error("UNIMPLEMENTED: F64")):
        with unless_no_float64():
            raise error
    failures = device_error("INTERNAL: lost"), ValueError("RESOURCE_EXHAUSTED")
    for error in (*failures, MemoryError()):
        with pytest.raises(type(error)), unless_no_float64(Exception):
            raise error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_tail_that_underflows_in_float32_is_told_with_its_size():
    def log_density(x):  # the logit of a Beta(0.02, 1) draw; a sixth lies below -87
        return 0.02 * jnp.log(jax.nn.sigmoid(x)) - jax.nn.softplus(x)

    proposal = uis.proposals.student_t(-30.0, 50.0, df=4)
    assert_tells_its_size(uis.evidence(KEY, log_density, proposal), -math.log(0.02))
