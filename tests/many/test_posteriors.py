"""The quantiles and draws of `estimate_each`, and an f that reads its group's data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxuis as uis
from problems.laws import LAWS
from problems.optional import lazy
from tests.support import (
    KEY,
    TOLERANCE,
    assert_biased,
    assert_lowers_for_cuda,
    assert_unbiased,
    modules_named,
)

arviz, plt = lazy("arviz"), lazy("matplotlib.pyplot")
LEVELS = np.array([0.025, 0.5, 0.975])
NORMAL = norm.logpdf, lambda x, row: norm.logpdf(row["y"], x)
PATIENTS = {
    "id": [1, 2, 1, 3, 2],
    "y": [1.0, 0, 2, np.nan, 3],
    "kg": [70, 50, 70, 9, 50],
}


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("two_modes")
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_are_precise_and_their_errors_cover_on_ten_keys(name):
    laws = LAWS[name](500)
    exact, scores, misses = laws.quantiles(LEVELS), [], []
    for seed in range(10):
        found = uis.estimate_each(
            jax.random.key(seed), *laws.arguments, quantiles=LEVELS
        )
        is_reliable = found.is_reliable
        assert is_reliable.mean() > 0.98
        scores.append(((found.quantiles - exact) / found.quantile_errors)[is_reliable])
        misses.append((laws.cdf(found.quantiles.T).T - LEVELS)[is_reliable])
    covered = np.mean(np.abs(np.vstack(scores)) < 1.96, axis=0)
    assert np.all((covered > 0.93) & (covered < 0.97)), covered
    assert np.all(np.mean(np.vstack(misses) ** 2, 0) < LEVELS * (1 - LEVELS) / 10_000)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("hard_edge")
@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_their_posteriors_on_ten_keys(name):
    laws, edges, shares = LAWS[name](50), np.array([0.01, 0.1, 0.3, 0.5, 0.9, 0.99]), []
    for seed in range(10):
        found = uis.estimate_each(jax.random.key(seed), *laws.arguments, num_draws=400)
        is_reliable = found.is_reliable
        assert is_reliable.mean() > 0.95 and found.draws.shape == (50, 400)
        assert np.all(found.total_variation[is_reliable] < 0.01)
        uniforms = laws.cdf(found.draws.T).T[is_reliable]
        assert abs(np.mean((uniforms[:, 1:] - 0.5) * (uniforms[:, :-1] - 0.5))) < 0.005
        shares.append(np.mean(uniforms[..., None] < edges, axis=1))
    assert_unbiased(np.vstack(shares), edges)
    assert_biased(np.vstack(shares), edges * 1.02)


@pytest.fixture(scope="module")
def patients():
    def f(x, row):
        return {"dose": row["kg"] * jnp.exp(x), "steps": jnp.floor(x).astype(int)}

    options = {"groups": "id", "quantiles": [0.9, 0.1], "num_draws": 200}
    return uis.estimate_each(KEY, *NORMAL, PATIENTS, 0.0, f, **options)


@pytest.mark.slow
def test_f_reads_what_a_group_has_in_common(patients):
    law = stats.lognorm(3**-0.5, scale=np.e * np.array([70, 50]))
    lower, upper = patients.credible_interval(0.8)
    gaps = np.c_[upper["dose"], lower["dose"]][:2] - law.ppf([[0.9], [0.1]]).T
    assert np.all(np.abs(gaps) < TOLERANCE * patients.quantile_errors["dose"][:2])
    gaps = patients.mean["dose"][:2] - law.mean()
    assert np.all(np.abs(gaps) < TOLERANCE * patients.standard_error["dose"][:2])
    assert patients[1].quantiles["steps"].tolist() == [1, 0]


@pytest.mark.slow
def test_a_problem_with_a_fault_says_so_everywhere(patients):
    bad = patients[3]
    arrays = bad.quantiles, bad.quantile_errors, bad.draws, bad.total_variation
    assert all(np.isnan(x).all() for x in jax.tree.leaves(arrays))
    with pytest.warns(UserWarning, match="missing data"):
        data = patients.to_arviz().posterior
    assert data["reason"].sel(problem=3) == "missing data"
    np.testing.assert_array_equal(data["dose"][0].T, patients.draws["dose"])
    assert len(arviz.summary(patients[:2].to_arviz(), kind="stats")) == 4


@pytest.mark.slow
def test_spread_and_monte_carlo_error_are_told_apart(patients):
    stored = pickle.dumps(patients)
    assert modules_named(stored) == {"jaxuis._stored"}
    heads = repr(pickle.loads(stored)).splitlines()[0]
    assert heads.split(None, 4) == ["mean", "sd", "90%", "10%", "MC error of mean"]
    row = patients.to_dataframe().loc[2]
    assert row["dose 10%"] == patients[2].quantiles["dose"][1]
    assert row["dose 90% monte_carlo_error"] == patients[2].quantile_errors["dose"][0]
    ax = uis.plots.forest(patients)
    assert [x.get_text() for x in ax.get_legend().texts] == [
        "80% credible interval",
        "± 2 Monte Carlo errors",
    ]
    ends = ax.collections[0].get_segments()[1][:, 0]
    np.testing.assert_array_equal(ends, row[["dose 10%", "dose 90%"]])
    plt.close("all")
    with pytest.raises(ValueError, match=r"quantiles=\(0.025, 0.975\)"):
        patients.credible_interval()
    with pytest.raises(ValueError, match=r"For 95%, write 0\.95"):
        patients.credible_interval(95)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_cauchy_law_is_flagged_but_has_a_median():
    y = np.linspace(-1, 1, 20)
    cauchy = lambda x: 0.0, lambda x, y: -jnp.log1p((x - y) ** 2)
    found = uis.estimate_each(KEY, *cauchy, y, 0.0, quantiles=0.5)
    is_kept = found.reasons == "heavy tail"
    assert not found.is_reliable.any() and is_kept.any()
    gaps = np.abs(found.quantiles[:, 0] - y)[is_kept]
    assert np.all(gaps < TOLERANCE * found.quantile_errors[is_kept, 0])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_programs_lower_for_cuda(monkeypatch):
    options = {"quantiles": LEVELS, "num_draws": 10}
    assert_lowers_for_cuda(
        monkeypatch,
        lambda: uis.estimate_each(KEY, *NORMAL, {"y": [1.0]}, 0.0, **options),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [2.5, 97.5]}, r"For 2.5%, write 0\.025"),
        ({"quantiles": [0, 0.5]}, "strictly between"),
        ({"quantiles": True}, "takes levels"),
        ({"num_draws": -1}, "at least 0"),
        ({"num_draws": 1e3}, "integer"),
        ({"f": lambda x, row: x * row["y"]}, r"'y' is read by f.*2 of 3 \(1, 2\)"),
    ],
)
def test_a_mistake_raises_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uis.estimate_each(KEY, *NORMAL, PATIENTS, 0.0, groups="id", **options)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_error_allows_for_the_steps_of_a_count_and_of_coarse_floats():
    def f(x):
        return jnp.stack([jnp.floor(50 * x), 1e4 + x])

    y = np.linspace(0, 1, 500)
    found = uis.estimate_each(KEY, *NORMAL, {"y": y}, 0.0, f, quantiles=LEVELS)
    exact = stats.norm.ppf(LEVELS, y[:, None] / 2, 0.5**0.5)
    gaps = np.abs(found.quantiles - np.dstack([np.floor(50 * exact), 1e4 + exact]))
    assert np.all(np.mean(gaps < 2.01 * found.quantile_errors, axis=0) > 0.9)
