"""`estimate` reaches its precision, and is never confidently wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuis as uis
from tests.support import (
    DISCRETE,
    EXPONENTIAL,
    HOLES,
    HOLES_MEAN,
    KEY,
    TARGET_MASSES,
    TOLERANCE,
    assert_agrees,
    decay,
    run,
)

NORMAL = uis.proposals.normal(0.0)
COVERED = {
    "normal": (*uis.examples.normal(2.0)[:2], jnp.square, 1.0),
    "gamma": (*uis.examples.gamma()[:2], decay, 0.25),
    "discrete": (*DISCRETE, None, TARGET_MASSES @ np.arange(5)),
}


@pytest.mark.parametrize("name", COVERED)
@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.ci_rows("gamma")
def test_the_interval_covers_the_truth_95_times_in_100(name):
    *problem, truth = COVERED[name]
    chosen = uis.estimate(KEY, *problem)
    assert chosen.warnings == ()

    size = chosen.num_replicates
    batch = run(
        uis.coupling_uis, 500 * size, *problem, num_particles=chosen.num_particles
    )
    rows = zip(*(np.reshape(field, (500, size)) for field in batch), strict=True)
    runs = [uis.summarize(uis.Estimate(*row)) for row in rows]
    coverage = np.mean(
        [low <= truth <= high for low, high in (one.interval() for one in runs)]
    )
    assert abs(coverage - 0.95) < TOLERANCE * math.sqrt(0.95 * 0.05 / 500)


@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.slow
def test_a_tolerance_is_reached(size):
    def f(x):
        return {"loose": x, "tight": x / 2}

    summary = uis.estimate(
        KEY, *HOLES, f, tolerance={"loose": 0.1, "tight": 0.001}, num_particles=size
    )
    assert 0.0005 < summary.standard_error["tight"] <= 0.001
    assert (
        abs(summary.mean["loose"] - HOLES_MEAN)
        < TOLERANCE * summary.standard_error["loose"]
    )
    assert summary.warnings == ()


def test_too_few_weight_moments_bring_a_warning_with_a_cure():
    summary = uis.estimate(KEY, *uis.examples.exponential(1.5)[:2])
    assert (
        "cannot be trusted" in summary.warnings[0]
        and "proposals.fit" in summary.warnings[0]
    )
    assert "Warning" in str(summary)


@pytest.mark.slow
def test_equal_weights_meet_at_once_with_no_warning():
    summary = uis.estimate(KEY, NORMAL.log_prob, NORMAL, lambda x: (x, 0.1))
    assert (summary.mean_meeting_time, summary.warnings) == (1, ())
    assert summary.standard_error[0] < 0.01 and summary.num_replicates < 10_000
    assert "largest weights are equal" in str(summary)


@pytest.mark.slow
def test_an_event_that_no_particle_met_is_named_and_the_cure_works():
    def f(x):
        return {"common": x > 0, "rare": x > 8, "padded": jnp.array([x, 0])}

    (warning,) = uis.estimate(KEY, NORMAL.log_prob, NORMAL, f).warnings
    assert "0 or false at every particle for rare. " in warning

    def payoff(x):
        return jnp.maximum(x - 8, 0)

    assert (
        "0 or false" in uis.estimate(KEY, NORMAL.log_prob, NORMAL, payoff).warnings[0]
    )
    both = uis.proposals.mixture([NORMAL, uis.proposals.normal(8.0)])
    summary = uis.estimate(KEY, NORMAL.log_prob, both, payoff)
    assert_agrees(summary, stats.norm.pdf(8) - 8 * stats.norm.sf(8))


def test_coarse_rounding_names_float64():
    summary = uis.estimate(
        KEY, lambda x: NORMAL.log_prob(x) - 1e7, NORMAL, num_replicates=100
    )
    assert summary.num_replicates == 100
    assert any("jax_enable_x64" in warning for warning in summary.warnings)


@pytest.mark.slow
def test_the_budget_ends_a_hopeless_run():
    with pytest.raises(RuntimeError, match="raise max_cost"):
        uis.estimate(KEY, *EXPONENTIAL, decay, tolerance=1e-7)
    short = uis.estimate(KEY, *EXPONENTIAL, decay, max_cost=20_000)
    assert short.cost <= 20_000 and "kept short" in short.warnings[0]
    with pytest.raises(RuntimeError, match="ran out"):
        uis.estimate(
            KEY,
            lambda x: -((x - 2) ** 2),
            NORMAL,
            num_particles=1,
            num_replicates=20_000,
            max_cost=50_000,
        )


def test_bad_requests_name_the_cure():
    with pytest.raises(ValueError, match="ZERO_WEIGHTS"):
        uis.estimate(KEY, lambda x: jnp.where(x > 50, 0, -jnp.inf), NORMAL)
    with pytest.raises(ValueError, match="INVALID_WEIGHT"):
        uis.estimate(KEY, jnp.log, NORMAL)
    with pytest.raises(TypeError, match="not both"):
        uis.estimate(KEY, *EXPONENTIAL, tolerance=0.1, num_replicates=10)
    with pytest.raises(ValueError, match="tolerance must be positive"):
        uis.estimate(KEY, *EXPONENTIAL, tolerance=0)
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        uis.estimate(0, *EXPONENTIAL)
    with pytest.raises(TypeError, match="use coupling_uis"):
        jax.jit(lambda key: uis.estimate(key, *EXPONENTIAL))(KEY)
