"""Coupling-UIS and debias are unbiased, and are the paper's algorithm."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuis as uis
from jaxuis._jax.keys import step_randomness
from tests.support import (
    DISCRETE,
    EXPONENTIAL,
    HOLES,
    HOLES_MEAN,
    KEY,
    TARGET_MASSES,
    assert_biased,
    assert_unbiased,
    decay,
    run,
    slow_but,
)

PROBLEMS = {
    "exponential": (*EXPONENTIAL, decay, 0.5),
    "normal": (*uis.examples.normal(0.75)[:2], jnp.cos, math.exp(-0.5)),
    "discrete": (*DISCRETE, lambda state: state == jnp.arange(5), TARGET_MASSES),
    "holes": (*HOLES, None, HOLES_MEAN),
}


@pytest.mark.parametrize("size", slow_but([1, 2, 8], 2))
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.ci_rows("holes-1", "exponential-8")
def test_unbiased_where_snis_is_not(name, size):
    *problem, truth = PROBLEMS[name]
    assert_unbiased(
        run(uis.coupling_uis, 200_000, *problem, num_particles=size).value, truth
    )
    assert_biased(run(uis.snis, 200_000, *problem, num_particles=size).value, truth)


@pytest.mark.slow
def test_plain_form_is_unbiased_and_less_efficient():
    problem = *EXPONENTIAL, decay
    plain = run(uis.coupling_uis, 200_000, *problem, num_particles=16, symmetrize=False)
    assert_unbiased(plain.value, 0.5)
    assert_biased(run(uis.snis, 200_000, *problem, num_particles=16).value, 0.5)
    default = run(uis.coupling_uis, 200_000, *problem, num_particles=16)
    assert uis.summarize(plain).inefficiency > uis.summarize(default).inefficiency


@pytest.mark.parametrize(
    ("p", "size", "mean", "at_once"),
    [
        (3, 4, 1.262, 0.810),
        (3, 32, 1.107, 0.906),
        (2.1, 24, 1.231, 0.829),
        (5, 8, 1.098, 0.913),
    ],
)
@pytest.mark.slow
def test_meeting_times_match_an_independent_implementation(p, size, mean, at_once):
    batch = run(
        uis.coupling_uis, 200_000, *uis.examples.exponential(p)[:2], num_particles=size
    )
    assert_unbiased(batch.meeting_time, mean, truth_error=0.001)
    assert_unbiased(batch.meeting_time == 1, at_once, truth_error=0.0005)
    np.testing.assert_array_equal(batch.cost, size * (batch.meeting_time + 1))


class Draws:
    """A replicate's blocks and uniforms, one at a time, in plain Python."""

    def __init__(self, log_weights, values, uniforms):
        self.rows = zip(np.exp(log_weights), values, uniforms, strict=True)
        self.cost = 0

    def __call__(self):
        for weights, values, uniform in self.rows:
            self.cost += len(weights)
            if weights.sum() > 0:
                return weights.mean(), weights @ values / weights.sum(), uniform
        raise AssertionError("ran out of draws")


def symmetrized_by_the_book(draw):
    (zx, fx, _), (zy, fy, u) = draw(), draw()
    if zx < zy:
        zx, fx, zy, fy = zy, fy, zx, fx
    tau, total = 1, fx / 2 + fy / 2
    total += (1 - min(1, zy / zx)) * (fx - fy) / 2
    has_met = u <= zy / zx
    while not has_met:
        tau += 1
        z, f, u = draw()
        ax, ay = min(1, z / zx), min(1, z / zy)
        total += ((1 - ax) * fx - (1 - ay) * fy + (ax - ay) * f) / 2
        has_met = u <= z / zx and u <= z / zy
        if u <= z / zx:
            zx, fx = z, f
        if u <= z / zy:
            zy, fy = z, f
    return total, tau, draw.cost


def plain_by_the_book(draw):
    x, y = draw(), draw()
    tau, total = 1, x[1]
    if y[2] < y[0] / x[0]:
        x = y
    while x is not y:
        total += x[1] - y[1]
        tau, new = tau + 1, draw()
        x, y = (new if new[2] < new[0] / old[0] else old for old in (x, y))
    return total, tau, draw.cost


@pytest.mark.parametrize("problem", [EXPONENTIAL, HOLES], ids=["exponential", "holes"])
@pytest.mark.parametrize("by_the_book", [symmetrized_by_the_book, plain_by_the_book])
def test_agrees_draw_for_draw_with_a_scalar_transcription(problem, by_the_book, x64):
    log_density, proposal = problem
    keys = jax.random.split(KEY, 500)

    def raw(key, index):
        block_key, uniforms = step_randomness(key, index)
        x = proposal.sample(block_key, 3)
        return log_density(x) - proposal.log_prob(x), x, uniforms[0]

    tables = jax.jit(jax.vmap(jax.vmap(raw, (None, 0)), (0, None)))(
        keys, jnp.arange(200)
    )
    expected = np.array(
        [by_the_book(Draws(*rows)) for rows in zip(*map(np.array, tables), strict=True)]
    )
    symmetrize = by_the_book is symmetrized_by_the_book
    batch = jax.vmap(
        lambda key: uis.coupling_uis(
            key, *problem, num_particles=3, symmetrize=symmetrize
        )
    )(keys)
    assert expected[:, 1].max() > 3
    np.testing.assert_allclose(
        np.transpose([batch.value, batch.meeting_time, batch.cost]),
        expected,
        atol=1e-12,
    )


def test_debias_estimates_a_ratio_of_expectations():
    def block(key):
        x = jax.random.normal(key)
        return x / 2, {"mean": x, "is_positive": x > 0}

    truth = {"mean": 0.5, "is_positive": (1 + math.erf(0.5 / math.sqrt(2))) / 2}
    batch = run(uis.debias, 100_000, block, cost_per_block=10)
    for name, value in truth.items():
        assert_unbiased(batch.value[name], value)
        assert_biased(run(block, 100_000)[1][name], value)
    np.testing.assert_array_equal(batch.cost, 10 * (batch.meeting_time + 1))


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_debiased_particle_filter_gives_the_kalman_smoother():
    observed, rho, size = np.array([1.2, 0.3, -0.8, 0.9, 2.0, 1.1]), 0.8, 16

    def particle_filter(key):
        def step(carry, inputs):
            (paths, log_w, log_z), (key, t, y) = carry, inputs
            resample_key, move_key = jax.random.split(key)
            paths = paths[jax.random.categorical(resample_key, log_w, shape=(size,))]
            x = rho * paths[:, t - 1] + jax.random.normal(move_key, (size,))
            log_w = -((y - x) ** 2) / 2
            log_z += jax.nn.logsumexp(log_w) - jnp.log(size)
            return (paths.at[:, t].set(x), log_w, log_z), None

        start = jnp.zeros((size, 6)), jnp.zeros(size), 0.0
        inputs = jax.random.split(key, 6), jnp.arange(6), observed
        (paths, log_w, log_z), _ = jax.lax.scan(step, start, inputs)
        return log_z, jax.nn.softmax(log_w) @ paths

    means, variances = [0.0], [0.0]
    for y in observed:
        predicted = rho**2 * variances[-1] + 1
        variances.append(predicted / (predicted + 1))
        means.append(rho * means[-1] + variances[-1] * (y - rho * means[-1]))
    for t in range(5, 0, -1):
        gain = rho * variances[t] / (rho**2 * variances[t] + 1)
        means[t] += gain * (means[t + 1] - rho * means[t])

    assert_unbiased(run(uis.debias, 30_000, particle_filter).value, means[1:])
    assert_biased(run(particle_filter, 30_000)[1], means[1:])


def test_pooled_signed_samples_have_the_targets_histogram():
    edges = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4])
    truth = -np.diff(np.exp(-edges))

    def bins(x):
        return (x >= edges[:-1]) & (x < edges[1:])

    samples = run(uis.signed_sample, 300_000, *EXPONENTIAL, num_particles=2)
    assert samples.particles.shape == (300_000, 6)
    assert samples.weights.min() < 0
    np.testing.assert_allclose(samples.weights.sum(axis=1), 1, atol=1e-4)
    assert_unbiased(samples.expectation(bins), truth)
    assert_biased(
        run(uis.snis, 300_000, *EXPONENTIAL, bins, num_particles=2).value, truth
    )


@pytest.mark.slow
def test_signed_sample_is_the_coupling_estimate_up_to_the_reservoir():
    problem = *DISCRETE, lambda state: state**2
    samples = run(uis.signed_sample, 200_000, *DISCRETE, num_particles=1)
    batch = run(uis.coupling_uis, 200_000, *problem, num_particles=1)
    np.testing.assert_array_equal(samples.meeting_time, batch.meeting_time)
    gaps = samples.expectation(problem[2]) - batch.value
    np.testing.assert_allclose(gaps[batch.meeting_time <= 2], 0, atol=1e-4)
    assert_unbiased(gaps[batch.meeting_time > 2], 0)
    assert_unbiased(samples.expectation(), TARGET_MASSES @ np.arange(5))
    assert_biased(samples.particles[:, 0], TARGET_MASSES @ np.arange(5))
