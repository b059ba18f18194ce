"""1/Z and log Z, by each method; and MLMC and Taylor for expectations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._estimators.taylor import cyclic_sum
from jaxuis._jax.keys import step_randomness
from tests.support import (
    EXPONENTIAL,
    HOLES,
    HOLES_MEAN,
    HOLES_Z,
    KEY,
    assert_biased,
    assert_unbiased,
    decay,
    run,
    scratch_bytes,
    shifted,
    slow_but,
)

PILOT_KEY = jax.random.key(1, impl="philox4x32")
CASES = {
    "exponential": (EXPONENTIAL, 0.0),
    "holes, log Z near -300": (shifted(HOLES, -300), math.log(HOLES_Z) - 300),
}


def positive_log_zs(problem, size, count):
    log_zs = run(uis.importance_block(*problem, num_particles=size), count).log_z
    return np.asarray(log_zs[log_zs > -np.inf], float)


@pytest.mark.parametrize("case", slow_but(CASES, "exponential"))
@pytest.mark.parametrize(
    "options",
    [
        {"method": "coupling"},
        {"method": "mlmc", "variant": "single_sample"},
        {"method": "mlmc", "variant": "russian_roulette"},
        {"method": "taylor"},
    ],
    ids=lambda options: " ".join(options.values()),
)
@pytest.mark.heavy
def test_inverse_normalizer_is_unbiased(case, options):
    problem, log_z = CASES[case]
    batch = run(uis.inverse_normalizer, 50_000, *problem, num_particles=2, **options)
    assert_unbiased(batch.sign * np.exp(np.asarray(batch.log_abs, float) + log_z), 1)
    assert_biased(np.exp(log_z - positive_log_zs(problem, 2, 50_000)), 1)
    if log_z == 0:
        np.testing.assert_allclose(
            batch.value, batch.sign * np.exp(batch.log_abs), rtol=1e-5
        )
    else:
        assert np.isnan(batch.value[batch.sign != 0]).all()
        with pytest.raises(ValueError, match=r"OVERFLOW.*log_abs"):
            uis.summarize(batch)


def test_inverse_normalizer_with_weights_of_very_different_sizes():
    # α underflows in float32 where 1/Ẑ overflows, and their product matters.
    coin = uis.Proposal(
        lambda key, n: jax.random.bernoulli(key, 0.5, (n,)), lambda x: -math.log(2)
    )
    problem = (lambda x: jnp.where(x, 0.0, -200.0), coin)
    batch = run(uis.inverse_normalizer, 2000, *problem, num_particles=1)
    one_of_each = (batch.meeting_time == 2) & (batch.log_abs < 50)
    assert one_of_each.sum() > 100
    # Ẑ(x) = 2 and the next block is heavy too: 1/2 + (1/2)(1/2).
    np.testing.assert_allclose(batch.value[one_of_each], 0.75, rtol=1e-5)


@pytest.mark.parametrize("case", slow_but(CASES, "exponential"))
def test_log_normalizer_is_unbiased(case):
    problem, log_z = CASES[case]
    assert_unbiased(
        run(uis.log_normalizer, 200_000, *problem, num_particles=2).value, log_z
    )
    assert_biased(positive_log_zs(problem, 2, 200_000), log_z)


@pytest.mark.parametrize(("size", "reference"), [(32, 0.37), (64, 0.35), (128, 0.34)])
@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.ci_rows("32-0.37")
def test_inefficiency_for_the_inverse_matches_an_independent_implementation(
    size, reference
):
    # With three weight moments, the sample variance itself has an infinite variance.
    batch = run(uis.inverse_normalizer, 1_000_000, *EXPONENTIAL, num_particles=size)
    assert uis.summarize(batch).inefficiency == pytest.approx(reference, rel=0.1)


EXPECTATIONS = {
    "exponential": (*EXPONENTIAL, decay, 0.5),
    "holes": (*shifted(HOLES, -300), None, HOLES_MEAN),
}


@pytest.mark.parametrize("case", slow_but(EXPECTATIONS, "exponential"))
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_mlmc_and_taylor_are_unbiased_for_expectations(case):
    *problem, truth = EXPECTATIONS[case]
    for variant in ("single_sample", "russian_roulette"):
        batch = run(
            uis.mlmc_uis,
            100_000,
            *problem,
            level=1,
            rho=uis.mlmc_rho(3),
            variant=variant,
        )
        assert_unbiased(batch.value, truth)
    tuning = uis.taylor_tuning(PILOT_KEY, *problem[:2], num_particles=4)
    assert_unbiased(
        run(uis.taylor_uis, 100_000, *problem, num_particles=4, tuning=tuning).value,
        truth,
    )
    assert_biased(run(uis.snis, 100_000, *problem, num_particles=4).value, truth)


@pytest.mark.parametrize("variant", ["single_sample", "russian_roulette"])
@pytest.mark.slow
def test_streamed_mlmc_is_the_formula_on_stored_draws(variant, x64):
    keys, rho = jax.random.split(KEY, 40), 0.55
    batch = jax.vmap(
        lambda k: uis.mlmc_uis(k, *EXPONENTIAL, level=1, rho=rho, variant=variant)
    )(keys)
    draw = jax.vmap(
        lambda key, i: EXPONENTIAL[1].sample(step_randomness(key, i, 0)[0], 4),
        (None, 0),
    )
    tables = np.array(
        jax.vmap(draw, (0, None))(keys, jnp.arange(int(batch.cost.max()) // 4))
    )

    def snis(x):
        return np.average(x, weights=np.exp(x / 2))

    def difference(x):
        return snis(x) - (snis(x[::2]) + snis(x[1::2])) / 2

    assert batch.cost.max() >= 32
    for table, cost, value in zip(
        tables, np.array(batch.cost), batch.value, strict=True
    ):
        x, top = table.ravel()[: int(cost)], int(math.log2(cost)) - 2
        correction = difference(x) / ((1 - rho) ** top * rho)
        if variant == "russian_roulette":
            correction = sum(
                difference(x[: 4 << r]) / (1 - rho) ** r for r in range(top + 1)
            )
        assert value == pytest.approx(
            np.mean([*map(snis, x.reshape(-1, 2))]) + correction
        )


def test_mlmc_streams_in_constant_memory():
    def memory(cap):
        return scratch_bytes(
            lambda key: uis.mlmc_uis(
                key, *EXPONENTIAL, level=2, rho=0.6, max_levels=cap
            ),
            KEY,
        )

    assert memory(29) == memory(2)


@pytest.mark.slow
def test_a_level_past_its_cap_is_reported_and_never_clipped():
    batch = run(uis.mlmc_uis, 20_000, *EXPONENTIAL, level=0, rho=0.6, max_levels=2)
    assert_unbiased(batch.status == uis.Status.TRUNCATED, 0.4**3)
    np.testing.assert_array_equal(np.isnan(batch.value), batch.status != uis.Status.OK)

    tuning = uis.taylor_tuning(PILOT_KEY, *EXPONENTIAL, num_particles=4)
    batch = run(
        uis.taylor_uis,
        20_000,
        *EXPONENTIAL,
        num_particles=4,
        tuning=tuning,
        max_terms=8,
    )
    assert_unbiased(batch.status == uis.Status.TRUNCATED, (1 - tuning.rho) ** 9)
    np.testing.assert_array_equal(np.isnan(batch.value), batch.status != uis.Status.OK)


@pytest.mark.slow
def test_taylor_counts_a_pilot_only_when_it_runs_one():
    tuning = uis.taylor_tuning(PILOT_KEY, *EXPONENTIAL, num_particles=4)
    assert tuning.cost == 40 and tuning.rho == pytest.approx(1 / 11)
    options = {"num_particles": 4, "method": "taylor"}
    assert_unbiased(
        run(uis.inverse_normalizer, 5000, *EXPONENTIAL, tuning=tuning, **options).cost,
        40,
    )
    pilots = run(uis.taylor_tuning, 5000, *EXPONENTIAL, key=PILOT_KEY, num_particles=4)
    own = run(uis.inverse_normalizer, 5000, *EXPONENTIAL, **options)
    assert pilots.cost.min() == 40 < pilots.cost.max()
    assert_unbiased(own.cost - pilots.cost, 40)


@given(st.lists(st.floats(-1.5, 1.5), max_size=7))
def test_cyclic_products_follow_their_definition(factors):
    count = len(factors)
    expected = 1 + sum(
        np.mean([np.prod(np.roll(factors, -j)[:k]) for j in range(count)])
        for k in range(1, count + 1)
    )
    padded = jnp.array([*factors, *[9.0] * (7 - count)])
    assert jax.jit(cyclic_sum)(padded, count) == pytest.approx(expected, abs=1e-4)


@given(st.floats(2.01, 50))
def test_suggested_rho_has_finite_cost_and_variance(moments):
    assert 0.5 < uis.mlmc_rho(moments) < 1 - 2 ** (-1 - min(moments / 2 - 1, 1))


def test_bad_options_name_the_cure():
    with pytest.raises(ValueError, match="infinite expected cost"):
        uis.mlmc_uis(KEY, *EXPONENTIAL, level=1, rho=0.5)
    with pytest.raises(ValueError, match="single_sample"):
        uis.mlmc_uis(KEY, *EXPONENTIAL, level=1, rho=0.6, variant="both")
    with pytest.raises(ValueError, match="heavier tails"):
        uis.mlmc_rho(2)
    with pytest.raises(ValueError, match="power of two"):
        uis.inverse_normalizer(KEY, *EXPONENTIAL, num_particles=3, method="mlmc")
    with pytest.raises(TypeError, match="only with method"):
        uis.inverse_normalizer(KEY, *EXPONENTIAL, num_particles=4, rho=0.6)
    with pytest.raises(ValueError, match="method must be one of"):
        uis.inverse_normalizer(KEY, *EXPONENTIAL, num_particles=4, method="magic")


def narrow_normal(mean):
    target = uis.proposals.normal(mean, 0.5)
    return target.log_prob, uis.proposals.normal(0.0)


@pytest.mark.parametrize(("mean", "size"), [(1.5, 4), (1.5, 2), (2.0, 16)])
@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.ci_rows("1.5-2")
def test_taylor_survives_skewed_weights(mean, size):
    problem = narrow_normal(mean)
    batch = run(
        uis.inverse_normalizer, 20_000, *problem, num_particles=size, method="taylor"
    )
    assert_unbiased(batch.value, 1)
    assert batch.value.std() < 3  # so that the line above can fail
    assert_biased(np.exp(-positive_log_zs(problem, size, 20_000).clip(-5)), 1)


def test_a_taylor_series_that_cannot_settle_has_a_status():
    low = uis.TaylorTuning(jnp.log(0.3), jnp.array(1 / 11), 0.0, jnp.int32(0))
    batch = run(uis.taylor_uis, 200, *EXPONENTIAL, num_particles=4, tuning=low)
    with pytest.raises(ValueError, match=r"DIVERGED.*use the coupling"):
        uis.summarize(batch)
    hopeless = uis.taylor_tuning(KEY, *narrow_normal(4.0), num_particles=1)
    assert hopeless.status == uis.Status.DIVERGED
