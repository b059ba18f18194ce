"""`leave_one_out` against closed forms, quadrature and hard inputs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import special, stats

import jaxuis as uis
from jaxuis._folds import ratios, shared_run
from jaxuis._folds.model import Folds, without_gaps
from jaxuis._folds.sources import Source
from jaxuis._jax.closures import hoist
from jaxuis._many.tables import read_groups
from problems import folds
from tests.support import KEY, TOLERANCE, assert_biased, assert_lowers_for_cuda

ROWS = folds.regression()


def result_of(problem, key=KEY, **options):
    return uis.leave_one_out(key, *problem.arguments, groups=problem.groups, **options)


def assert_exact(found, exact, tolerance=0.1):
    assert found.warnings == () and found.monte_carlo_error <= tolerance, found
    assert abs(found.elpd - np.sum(exact)) < TOLERANCE * found.monte_carlo_error
    if np.ndim(exact):
        assert np.all(abs(found.pointwise - exact) < TOLERANCE * found.pointwise_error)


def posterior_of_rows():
    design, response = ROWS.data
    covariance = np.linalg.inv(np.eye(3) / 9 + design.T @ design)
    return covariance @ design.T @ response, covariance


@pytest.mark.slow
def test_a_regression_has_its_closed_form_which_the_shared_run_alone_misses():
    found = result_of(ROWS)
    assert_exact(found, ROWS.exact)
    assert list(np.flatnonzero(found.is_hard)) == [3, 7]
    (design, response), (mean, covariance) = ROWS.data, posterior_of_rows()
    spreads = np.sqrt(1 + np.sum(design @ covariance * design, axis=1))
    fit = stats.norm.logpdf(response, design @ mean, spreads).sum()
    assert abs(found.effective_parameters - (fit - ROWS.exact.sum())) < 0.1

    # The control: plain importance sampling from 4,000 exact draws of the posterior.
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 4000)
    terms = stats.norm.logpdf(response, draws @ design.T)
    plain = -special.logsumexp(-terms, axis=0, b=1 / 4000).sum()
    assert abs(plain - ROWS.exact.sum()) > TOLERANCE * found.monte_carlo_error


@pytest.mark.parametrize("name", folds.PROBLEMS)
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("roaches")
def test_ten_keys_are_right_with_honest_errors(name):
    problem, z = folds.PROBLEMS[name](), []
    for seed in range(10):
        assert_exact(found := result_of(problem, jax.random.key(seed)), problem.exact)
        z.append((found.elpd - np.sum(problem.exact)) / found.monte_carlo_error)
    assert abs(np.mean(z)) < TOLERANCE / np.sqrt(10)
    assert stats.chi2.ppf(1e-5, 10) < np.sum(np.square(z)) < stats.chi2.isf(1e-5, 10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_smaller_tolerance_is_reached_or_named_as_beyond_the_budget(x64):
    assert_exact(result_of(ROWS, tolerance=0.005), ROWS.exact, 0.005)
    (warning,) = result_of(ROWS, tolerance=1e-3, max_cost=1e4).warnings
    assert "above the tolerance" in warning and "max_cost" in warning


@pytest.mark.slow
def test_hard_folds_beyond_the_limit_are_named():
    found = result_of(ROWS, max_hard_folds=1)
    assert list(np.flatnonzero(~found.is_reliable)) == [7]
    assert "1 of 60 (7)" in found.warnings[0] and "max_hard_folds" in found.warnings[0]


@pytest.mark.slow
def test_fresh_draws_catch_a_fold_that_the_pilot_took_for_easy(monkeypatch):
    monkeypatch.setattr(shared_run, "_TO_SORT", shared_run.Thresholds(0, 0))
    found = result_of(ROWS)
    assert_exact(found, ROWS.exact)
    assert found.is_hard[3]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_missing_rows_are_no_folds():
    design, response = (np.insert(x, [0, 30], 1, axis=0) for x in ROWS.data)
    design[0, 1], response = np.nan, np.ma.masked_array(response, np.arange(62) == 31)
    unread = np.full(62, np.nan)
    found = result_of(dataclasses.replace(ROWS, data=(design, response, unread)))
    assert_exact(found, ROWS.exact)
    assert found.num_missing == 2 and set(range(62)) - set(found.labels) == {0, 31}


@pytest.mark.parametrize("width", [1, 0.1])
@pytest.mark.slow
@pytest.mark.ci_rows("1")
def test_a_proposal_from_draws_is_used_unless_it_is_poor(width, monkeypatch):
    mean, covariance = posterior_of_rows()
    draws = np.random.default_rng(0).multivariate_normal(
        mean, width**2 * covariance, 2000
    )
    used, run = [], shared_run.run_chains
    monkeypatch.setattr(
        shared_run,
        "run_chains",
        lambda *x: used.append(x[1].source.offset == 0) or run(*x),
    )
    assert_exact(result_of(ROWS, proposal=uis.proposals.from_draws(draws)), ROWS.exact)
    assert set(used) == {width == 1}


def by_grid(log_prior, log_likelihood, data, grid):
    terms = np.array([log_likelihood(grid, y) for y in data], float)
    each = [np.delete(terms, i, axis=0).sum(axis=0) for i in range(len(data))]
    whole = special.logsumexp(log_prior(grid) + terms.sum(axis=0))
    exact = whole - special.logsumexp(log_prior(grid) + np.array(each), axis=1)
    return folds.Problem(
        log_prior, log_likelihood, np.array(data), np.float64(2), exact
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mode_that_the_users_draws_missed_is_still_counted():
    problem = by_grid(
        lambda x: norm.logpdf(x, 0, 3),
        lambda x, y: norm.logpdf(y, x**2 + 0.02 * x * y, 0.5),
        [3.0, 4.0, 4.5, 5.0, 3.5],
        np.linspace(-5, 5, 4001),
    )
    proposal = uis.proposals.student_t(2.0, 0.1)
    assert_exact(result_of(problem, proposal=proposal), problem.exact)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_row_that_bounds_the_support_is_hard():
    def log_likelihood(x, y):  # uniform up to exp(x)
        return jnp.where(jnp.log(y) < x, -x, -jnp.inf)

    problem = by_grid(
        norm.logpdf,
        log_likelihood,
        [0.3, 1.0, 2.0, 2.4, 0.7],
        np.linspace(-2, 6, 400_001),
    )
    assert_exact(found := result_of(problem), problem.exact)
    assert found.is_hard[3]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fold_whose_posterior_is_improper_is_named():
    def log_likelihood(x, row):
        return norm.logpdf(row["y"], jnp.where(row["is_alone"], x[1], x[0]))

    data = {"y": np.linspace(-1, 1, 9), "is_alone": np.arange(9) == 4}
    groups = [*"abcdefghi"]
    found = uis.leave_one_out(
        KEY, lambda x: 0.0, log_likelihood, data, np.zeros(2), groups=groups
    )
    assert list(found.reasons) == [""] * 4 + ["improper"] + [""] * 4
    assert '"improper" in 1 of 9 (e)' in found.warnings[0] and np.isnan(found.elpd)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_whole_posterior_that_is_improper_raises():
    with pytest.raises(ValueError, match='"improper"'):
        uis.leave_one_out(
            KEY, lambda x: 0.0, lambda x, y: norm.logpdf(y, x[0]), [1.0, 2.0], [0, 0]
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_float32_says_when_it_is_not_enough():
    counts = np.random.default_rng(0).poisson(1e6, 12)

    def run():
        return uis.leave_one_out(
            KEY,
            lambda x: 0.0,
            lambda x, y: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x)),
            counts,
            13.8,
        )

    assert "float64" in run().warnings[0]
    rest = counts.sum() - counts
    with jax.enable_x64():
        assert_exact(run(), stats.nbinom.logpmf(counts, rest, 11 / 12))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_shared_runs_chains_remove_the_bias_of_small_blocks():
    """The posterior is N(0, 1/3), and the draws are mostly far to one side of it."""

    def draw(key):
        points = 4 + 2 * jax.random.normal(key, (32,))
        return points[:, None], -1.5 * points**2 - norm.logpdf(points, 4, 2)

    values = np.array([0.5, -0.5])
    rows = Folds(
        lambda x, y: (norm.logpdf(x), norm.logpdf(y, x)),
        values,
        0.0,
        read_groups(values, None),
    )
    sums = ratios.Ratios(KEY, rows, rows.problems()[0], Source(hoist(draw, KEY)))
    pilot = shared_run.run_pilot(KEY, sums)
    run = shared_run.run_chains(KEY, sums, pilot, 1, 4096, ratios.Thresholds(0, 0))
    exact = stats.norm.logpdf(values, -values / 2, 1.5**0.5)
    errors = np.sqrt(run.variances)
    assert np.all(abs(run.changes[0] + exact) < TOLERANCE * errors)
    points, log_weights = jax.vmap(draw)(jax.random.split(KEY, 4096))
    points = points[..., 0]
    plain = np.sum(
        special.softmax(log_weights, axis=1) / stats.norm.pdf(-0.5, points), axis=1
    )
    assert_biased(plain, np.exp(-exact[1]))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_program_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(ratios, "fingerprint", lambda *_: None)
    assert_lowers_for_cuda(monkeypatch, lambda: result_of(ROWS))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_light_mode_counts_for_the_fold_that_made_it_light():
    def log_likelihood(x, row):
        return norm.logpdf(row["y"], jnp.where(row["is_squared"], x**2, x))

    y = np.r_[3, 9 + np.linspace(-1, 1, 10)]
    data = {"y": y, "is_squared": np.arange(11) > 0}
    x = np.linspace(-6, 6, 60_001)[:, None]
    terms = stats.norm.logpdf(y, np.where(data["is_squared"], x**2, x))
    whole = stats.norm.logpdf(x, 0, 5) + terms.sum(axis=1, keepdims=True)
    truth = special.logsumexp(whole) - special.logsumexp(whole - terms, axis=0)
    for seed in range(10):
        found = uis.leave_one_out(
            jax.random.key(seed),
            lambda x: norm.logpdf(x, 0, 5),
            log_likelihood,
            data,
            1.0,
        )
        assert not found.warnings and found.monte_carlo_error < 0.1
        assert abs(found.elpd - truth.sum()) < TOLERANCE * found.monte_carlo_error


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans()), min_size=1))
def test_each_row_that_is_seen_is_in_the_fold_of_its_label(rows):
    labels, is_seen = map(np.array, zip(*rows, (9, True), strict=True))
    folds = Folds(None, (), 0.0, without_gaps(read_groups(is_seen, labels), is_seen))
    found, members, num_missing = folds.groups.labels, folds.members, folds.num_missing
    assert list(found[members]) == list(labels[is_seen])
    assert list(found) == sorted(set(labels[is_seen])) and num_missing == np.sum(
        ~is_seen
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"data": (ROWS.data[0], np.full(60, np.nan))}, {}, "Every row is missing"),
        ({"log_likelihood": lambda x, row: x}, {}, "log_likelihood"),
        ({}, {"tolerance": 0}, "tolerance must be positive"),
        ({"groups": [1, 2]}, {}, "one label for each"),
    ],
)
def test_a_mistake_raises_at_once(changes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        result_of(dataclasses.replace(ROWS, **changes), **options)


@pytest.mark.slow
def test_a_proposal_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="like initial_position"):
        result_of(ROWS, proposal=uis.proposals.normal(np.zeros(2)))
