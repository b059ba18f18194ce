"""What a maximum likelihood fit gives, prints and stores."""

import pickle

import numpy as np
import pytest
from scipy import stats

import jaxuis as uis
from jaxuis._jax.layout import Layout
from jaxuis._summaries.summaries import Table
from tests.support import modules_named


def fit_of(count, log_likelihood, num_rows=10, warnings=()):
    layout = Layout.of({"slopes": np.zeros(count - 1), "spread": np.zeros(())})
    groups = uis.Summaries(np.arange(3), Table.blank(3, 1), Layout.of(np.zeros(())))
    return uis.LikelihoodFit(
        *(
            np.diag(np.full(count, 0.25)),
            uis.LogLikelihood(log_likelihood, 0.03),
            groups,
        ),
        *(
            num_rows,
            4,
            warnings,
            np.arange(1.0, count + 1),
            np.full(count, 0.004),
            layout,
        ),
    )


def test_it_prints_as_a_regression_table_and_survives_a_pickle():
    stored = pickle.dumps(fit_of(2, -50.0, warnings=("Mind.",)))
    assert modules_named(stored) == {"jaxuis._stored"}
    assert repr(pickle.loads(stored)).splitlines() == [
        "           estimate  std. error   2.5%  97.5%  MC error",
        "slopes[0]     1.000       0.500  0.020  1.980     0.004",
        "spread        2.000       0.500  1.020  2.980     0.004",
        "Log likelihood -50.00 ± 0.03, AIC 104.0; 10 rows in 3 groups",
        "Warning: Mind.",
    ]
    assert "and 20 more parameters" in repr(fit_of(60, 0.0))


def test_wald_intervals_are_shaped_like_the_parameters():
    low, high = fit_of(3, 0.0).interval(0.9)
    np.testing.assert_allclose(
        [low["spread"], high["spread"]], stats.norm.interval(0.9, 3, 0.5)
    )
    assert low["slopes"].shape == (2,)


def test_a_likelihood_ratio_is_the_same_in_either_order():
    small, large = fit_of(2, -50.0), fit_of(4, -47.0)
    test = pickle.loads(pickle.dumps(small.likelihood_ratio_test(large)))
    assert test == large.likelihood_ratio_test(small)
    assert test[:2] == (6, 2) and test.warnings == ()
    np.testing.assert_allclose(test[2:4], [np.exp(-3), 0.06 * 2**0.5])
    assert "not nested" in small.likelihood_ratio_test(fit_of(4, -51.0)).warnings[0]
    assert small.likelihood_ratio_test(
        fit_of(4, 0.0, warnings=("Mind.",))
    ).warnings == ("Mind.",)


@pytest.mark.parametrize(
    ("other", "message"),
    [(fit_of(2, 0.0), "aic"), (fit_of(3, 0.0, 9), "same data"), (1.0, "another fit")],
)
def test_fits_that_cannot_be_nested_are_refused(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(2, 0.0).likelihood_ratio_test(other)


@pytest.mark.slow
def test_a_dataframe_has_a_row_for_each_parameter():
    row = fit_of(2, 0.0).to_dataframe().loc["spread"]
    np.testing.assert_allclose(row, [2, 0.5, *stats.norm.interval(0.95, 2, 0.5), 0.004])
    row = fit_of(2, 0.0).to_dataframe(test_against=0.5).loc["spread"]
    np.testing.assert_allclose(row[["z", "p_value"]], [3, 2 * stats.norm.sf(3)])


def test_an_unknown_monte_carlo_error_reaches_only_what_moves_with_it():
    fit = fit_of(2, 0.0)
    fit._monte_carlo_error[1] = np.nan
    found = fit.transform(lambda x: [3 * x["slopes"][0], x["slopes"][0] + x["spread"]])
    np.testing.assert_allclose(found.monte_carlo_error, [0.012, np.nan], rtol=1e-5)
