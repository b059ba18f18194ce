"""`summarize`, and the diagnostics of weights and meeting times."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuis as uis
from jaxuis import diagnostics
from problems import reference_data
from tests.support import KEY, TOLERANCE, run


def batch_of(values, shape=None):
    shape = shape or len(values)
    return uis.Estimate(
        values, np.full(shape, 6), np.ones(shape, int), np.zeros(shape, int)
    )


def test_summary_matches_scipy_and_names_its_leaves():
    x = np.random.default_rng(0).normal(3, 2, (4, 50, 2))
    summary = uis.summarize(
        batch_of({"beta": x, "nested": {"flag": x[..., 0] > 3}}, (4, 50))
    )
    x = x.reshape(200, 2)
    np.testing.assert_allclose(summary.mean["beta"], x.mean(axis=0))
    np.testing.assert_allclose(summary.standard_error["beta"], stats.sem(x))
    np.testing.assert_allclose(summary.inefficiency["beta"], 6 * x.var(axis=0, ddof=1))
    ends = [end["beta"] for end in summary.interval(0.9)]
    np.testing.assert_allclose(
        ends, stats.t.interval(0.9, 199, x.mean(axis=0), stats.sem(x))
    )
    assert (summary.cost, summary.mean_cost, summary.warnings) == (1200, 6, ())
    assert [line.split()[0] for line in str(summary).splitlines()[1:4]] == [
        "beta[0]",
        "beta[1]",
        "nested.flag",
    ]


@given(
    st.lists(st.integers(-1000, 1000), min_size=3, max_size=30, unique=True),
    st.integers(1, 2),
    st.sampled_from([1e-200, 1, 1e200]),
)
def test_merging_is_exact_at_any_scale(numbers, cut, scale):
    x = np.array(numbers, float)
    merged = uis.summarize(batch_of(scale * x[:cut])).merge(
        uis.summarize(batch_of(scale * x[cut:]))
    )
    assert merged.mean / scale == pytest.approx(x.mean(), abs=1e-9)
    assert merged.standard_error / scale == pytest.approx(stats.sem(x))
    assert merged._moments.kurtosis[0] == pytest.approx(stats.kurtosis(x, fisher=False))


def test_summary_refuses_what_it_cannot_average():
    with pytest.raises(ValueError, match="1 with NONFINITE_VALUE"):
        uis.summarize(batch_of(np.array([1, np.inf, 2])))
    with pytest.raises(TypeError, match="whole result"):
        uis.summarize(jnp.ones(5))
    with pytest.raises(ValueError, match="replicate or jax"):
        uis.summarize(uis.Estimate(jnp.ones(3), 1, 1, 0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(uis.summarize)(batch_of(np.ones(3)))
    with pytest.raises(ValueError, match="one shape"):
        uis.summarize(batch_of(np.ones(3))).merge(
            uis.summarize(batch_of(np.ones((3, 2))))
        )


def test_summary_warns_of_few_or_dominant_replicates():
    assert "too few" in uis.summarize(batch_of(np.ones(1))).warnings[0]
    assert uis.summarize(batch_of(np.ones(100))).warnings == ()
    values = np.sin(np.arange(1000.0))
    values[3] = 100
    assert "variance of value" in str(uis.summarize(batch_of(values)))


@pytest.mark.parametrize(("p", "warns"), [(1.5, True), (3, False)])
@pytest.mark.heavy
@pytest.mark.slow
def test_summary_warns_of_heavy_tailed_meeting_times(p, warns):
    batch = run(
        uis.coupling_uis, 50_000, *uis.examples.exponential(p)[:2], num_particles=8
    )
    assert (
        any("meeting times" in warning for warning in uis.summarize(batch).warnings)
        == warns
    )


def test_tail_exponent_of_a_known_power_law():
    times = np.ceil(np.random.default_rng(0).random(100_000) ** (-1 / 1.3))
    exponent, error = diagnostics.meeting_time_tail(times)
    assert abs(exponent - 1.3) < TOLERANCE * error < 1
    assert diagnostics.meeting_time_tail(np.ones(1000)).value == math.inf


def test_pareto_k_agrees_with_r_loo():
    loo = np.load(reference_data.path("psis/loo_psis_reference.npz"))
    columns = loo["log_ratios"].T
    found = [
        diagnostics.pareto_k(x, n)
        for x, n in zip(columns, loo["tail_len"], strict=True)
    ]
    np.testing.assert_allclose(found, loo["pareto_k"], atol=1e-8)
    traced = jax.jit(diagnostics.pareto_k, static_argnums=1)(
        columns[0], int(loo["tail_len"][0])
    )
    assert traced == pytest.approx(loo["pareto_k"][0], abs=1e-3)


@pytest.mark.parametrize(("p", "warns"), [(1.5, True), (4, False)])
def test_pareto_k_finds_the_number_of_moments(p, warns):
    report = diagnostics.check_weights(
        diagnostics.log_weights(KEY, *uis.examples.exponential(p)[:2], 400_000)
    )
    standard_error = (1 + 1 / p) / math.sqrt(3 * math.sqrt(400_000))
    assert abs(1 / report.num_finite_moments - 1 / p) < TOLERANCE * standard_error
    assert bool(report.warnings) == warns


def test_equal_and_nearly_equal_weights_raise_no_alarm():
    equal = diagnostics.check_weights(np.full(1000, -1e10))
    assert (equal.ess, equal.num_finite_moments, equal.warnings) == (1000, math.inf, ())
    assert "equal" in str(equal)
    spikes = 1e-6 * np.random.default_rng(0).pareto(1 / 1.2, 10_000)
    nearly = diagnostics.check_weights(np.log1p(spikes))
    assert nearly.pareto_k > 1 and nearly.warnings == ()


def test_weight_diagnostics_refuse_bad_input():
    with pytest.raises(ValueError, match="INVALID_WEIGHT"):
        diagnostics.effective_sample_size([0, np.nan])
    with pytest.raises(ValueError, match="Draw more"):
        diagnostics.pareto_k(np.arange(10.0))
    with pytest.raises(ValueError, match="must be a vector"):
        diagnostics.pareto_k(np.zeros((100, 2)))
    assert "fits poorly" in diagnostics.check_weights(np.full(100, -np.inf)).warnings[0]


def among_zeros(weights, total=32_768):
    return np.r_[np.log(weights), np.full(total - len(weights), -np.inf)]


@pytest.mark.parametrize("count", [340, 500, 5000])
def test_zero_weights_are_left_out_of_the_tail(count):
    uniforms = np.random.default_rng(0).random(count)
    heavy, bounded = uniforms**-0.7, uniforms
    error = 1.7 / math.sqrt(min(count / 5, 3 * math.sqrt(count)))
    found = diagnostics.pareto_k(among_zeros(heavy))
    assert found == pytest.approx(diagnostics.pareto_k(np.log(heavy)))
    assert abs(found - 0.7) < TOLERANCE * error
    assert jax.jit(diagnostics.pareto_k)(among_zeros(heavy)) == pytest.approx(
        found, abs=1e-3
    )
    assert diagnostics.check_weights(among_zeros(uniforms**-1.0)).has_heavy_tail
    assert diagnostics.check_weights(among_zeros(bounded)).warnings == ()
    nearly_zeros = np.maximum(among_zeros(bounded), -1e4)
    assert diagnostics.check_weights(nearly_zeros).warnings == ()


def test_a_handful_of_nonzero_weights_is_too_few():
    report = diagnostics.check_weights(among_zeros([1.0, 2.0, 3.0]))
    assert "too few" in str(report) and "fits poorly" in report.warnings[0]


def test_every_dominated_coordinate_is_named():
    values = np.sin(np.arange(1000.0))[:, None] * np.ones(60)
    values[3, 0] = values[5, 2] = values[7, 10:] = 100
    (warning,) = uis.summarize(batch_of(values)).warnings
    assert "value[0], value[2], value[10] to value[59]," in warning
