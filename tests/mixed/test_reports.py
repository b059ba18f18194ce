"""What a fit reports beyond its table, against a grid."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxuis as uis
from problems import mixed
from problems.grids import Grid
from problems.optional import lazy
from tests.support import KEY, TOLERANCE, modules_named

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
formulaic, pandas, plt = map(lazy, ("formulaic", "pandas", "matplotlib.pyplot"))


def simulated():
    """The slopes differ too, so the model is wrong, and the sandwich differs."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(80), rng.integers(2, 9, 80))
    fixed = mixed.with_intercept(rng.normal(size=len(groups)))
    logits = np.sum(fixed * rng.normal([-0.5, 1], 2, (80, 2))[groups], axis=1)
    response = logits > rng.logistic(size=len(groups))
    return mixed.logistic(fixed, fixed[:, :1], response, groups, None)


MODELS = {"simulated": simulated, "toenail": lambda: mixed.toenail(1)}
CASES = [
    ("simulated", 0),
    *(pytest.param("toenail", x, marks=pytest.mark.exhaustive) for x in range(10)),
]


def chance(z, row, params):
    return jax.nn.sigmoid(row[0] @ params[:-1] + jnp.exp(params[-1]) * z[0])


def fit_of(model, key=KEY, **options):
    return uis.maximum_likelihood(key, *model.arguments, groups=model.groups, **options)


@functools.cache
def truth(name):
    model = MODELS[name]()
    is_known = model.groups % 2 == 0
    with jax.enable_x64():
        grid = Grid(model)
        return (
            model,
            grid,
            {
                "log_z": np.array(grid.log_z(grid.params)),
                "profiles": [
                    grid.profile_interval(i) for i in (1, len(grid.params) - 1)
                ],
                "predictions": grid.predict(chance, is_known),
                "quantiles": grid.quantiles([0.025, 0.975]),
            },
        )


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_every_report_agrees_with_a_grid(name, seed):
    (model, grid, exact), key = truth(name), jax.random.key(seed)
    fit = fit_of(model, key, quantiles=[0.025, 0.975])
    errors = np.sqrt(np.diag(grid.covariance))
    assert fit.warnings == ()
    np.testing.assert_allclose(fit.group_log_likelihoods, exact["log_z"], atol=0.01)
    np.testing.assert_allclose(
        fit.group_scores * errors, grid.scores * errors, atol=0.01
    )
    sandwich = np.sqrt(np.diag(grid.sandwich()))
    np.testing.assert_allclose(fit.robust().standard_error, sandwich, rtol=0.02)
    assert np.abs(sandwich / errors - 1).max() > 0.05

    sd, exact_sd = fit.transform(lambda x: jnp.exp(x[-1])), np.exp(grid.params[-1])
    expected = exact_sd, exact_sd * errors[-1]
    np.testing.assert_allclose([sd.params, sd.standard_error], expected, rtol=0.02)
    for place, ends in zip((1, -1), exact["profiles"], strict=True):
        found = fit.profile_interval(key, fit.names[place])
        np.testing.assert_allclose(found, ends, rtol=0, atol=0.02 * errors[place])

    gaps = fit.posteriors.quantiles[..., 0] - exact["quantiles"]
    assert 0.8 < np.std(gaps / fit.posteriors.quantile_errors[..., 0]) < 1.2

    labels = np.where(model.groups % 2, -1, model.groups)
    found, (mean, error) = (
        fit.predict(key, chance, model.data, groups=labels),
        exact["predictions"],
    )
    assert found.is_reliable.mean() > 0.99
    np.testing.assert_array_equal(found.is_new_group, labels < 0)
    np.testing.assert_allclose(found.standard_error, error, rtol=0.05)
    assert np.abs((found.mean - mean) / error).max() < 0.15
    assert 0.8 < np.std((found.mean - mean) / found.monte_carlo_error) < 1.2
    stored = pickle.dumps((found, sd))
    assert modules_named(stored) == {"jaxuis._stored"}
    assert repr(pickle.loads(stored)) == repr((found, sd))


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_whole_weights_repeat_groups_and_others_are_a_surveys(name, seed):
    model, key = MODELS[name](), jax.random.key(seed)
    counts = model.groups % 4
    fit = fit_of(model, key, weights=counts)
    rows = np.repeat(np.arange(len(counts)), counts)
    copies = np.concatenate([*map(np.arange, counts)])
    data = jax.tree.map(lambda x: x[rows], model.data)
    with jax.enable_x64():
        labels = 4 * model.groups[rows] + copies
        repeated = Grid(dataclasses.replace(model, data=data, groups=labels))
        weighted = Grid(model, np.unique(model.groups) % 4)
    errors = np.sqrt(np.diag(repeated.covariance))
    assert fit.warnings == () and "counts of groups" in repr(fit)
    np.testing.assert_allclose(fit.params / errors, repeated.params / errors, atol=0.03)
    np.testing.assert_allclose(fit.standard_error, errors, rtol=0.02)
    value, error = fit.log_likelihood
    assert abs(value - repeated.top) < TOLERANCE * error

    survey = fit_of(model, key, weights=counts * 1234.5)
    assert survey.is_robust and "survey's weights" in repr(survey)
    for one in (survey, fit.robust()):
        expected = np.sqrt(np.diag(weighted.sandwich()))
        np.testing.assert_allclose(one.standard_error, expected, rtol=0.03)
    with pytest.raises(ValueError, match="robust errors or a survey's"):
        survey.profile_interval(key, "params[0]")


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(10))
def test_the_salamanders_profile_is_that_of_glmmtmb(seed):
    fit = fit_of(mixed.salamanders1(), key := jax.random.key(seed))
    ends = np.exp(fit.profile_interval(key, "params[15]"))
    np.testing.assert_allclose(ends, [0.18, 0.77], atol=0.015)
    np.testing.assert_allclose(np.exp(fit.interval())[:, 15], [0.23, 0.84], atol=0.015)


def test_a_formula_gives_the_design_and_the_names_and_one_parameter_is_fixed():
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"id": np.arange(200) // 4, "t": np.arange(200) % 4})
    frame["arm"] = np.array(["a", "b", "c"])[frame["id"] % 3]
    frame["y"] = rng.normal(
        frame["t"] * (frame["arm"] == "b") + rng.normal(size=50)[frame["id"]]
    )
    design = formulaic.model_matrix("arm * t", frame)

    def log_likelihood(z, row, params):
        mean = row["x"] @ params["beta"] + jnp.exp(params["log_sd"]) * z
        return norm.logpdf(row["y"], mean)

    data = {"x": design.to_numpy(), "y": frame["y"], "id": frame["id"]}
    start = {"beta": np.zeros(6), "log_sd": 3.0}
    given = KEY, lambda z, _: norm.logpdf(z), log_likelihood, data, 0.0, start
    options = {"names": {"beta": design.columns}, "fixed": {"log_sd": 0.0}}
    fit = uis.maximum_likelihood(*given, groups="id", **options)

    # With both variances known, this is generalised least squares.
    scaled = np.linalg.solve(
        np.eye(200) + np.kron(np.eye(50), np.ones((4, 4))), data["x"]
    )
    covariance = np.linalg.inv(data["x"].T @ scaled)
    table = fit.to_dataframe()
    np.testing.assert_allclose(
        table["estimate"], [*covariance @ scaled.T @ data["y"], 0], atol=0.005
    )
    np.testing.assert_allclose(
        table["standard_error"], [*np.diag(covariance) ** 0.5, 0], rtol=0.02
    )
    name = "beta[arm[T.b]:t]"
    ends = table.loc[name, ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(fit.profile_interval(KEY, name), ends, atol=0.003)
    assert name in repr(fit) and "fixed" in repr(fit)
    assert fit.aic == 2 * (6 - fit.log_likelihood.mean)
    ax = uis.plots.forest(fit, [name, "log_sd"])
    assert [x.get_text() for x in ax.get_yticklabels()] == [name, "log_sd (fixed)"]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], ends)
    plt.close("all")

    for wrong, message in (
        ("log_sd", "is fixed"),
        ("beta", "Name one"),
        ("sd", "log_sd"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.profile_interval(KEY, wrong)
    with pytest.raises(ValueError, match="labels like 0, but groups gives '0'"):
        fit.predict(KEY, log_likelihood, data, groups=frame["id"].astype(str))
    stored = pickle.loads(pickle.dumps(fit))
    assert repr(stored.robust()) == repr(fit.robust())
    with pytest.raises(ValueError, match="To give them back"):
        stored.predict(KEY, log_likelihood, data)


@pytest.mark.exhaustive
def test_a_variance_of_zero_still_has_an_upper_end_and_changed_data_are_noticed():
    y = np.tile([-1.0, 1, 0.5, -0.5], 30) + np.linspace(0, 0.1, 120)

    def log_likelihood(z, y, params):
        return norm.logpdf(y, params["mean"] + jnp.exp(params["log_sd"]) * z)

    given = (
        lambda z, _: norm.logpdf(z),
        log_likelihood,
        y,
        0.0,
        {"mean": 0, "log_sd": 0},
    )
    fit = uis.maximum_likelihood(KEY, *given, groups=np.arange(120) // 4)
    lower, upper = fit.profile_interval(KEY, "log_sd")
    assert lower == -np.inf
    assert 30 * np.log1p(4 * np.exp(2 * upper)) == pytest.approx(3.841, rel=0.02)
    found = fit.transform(lambda x: x).standard_error
    assert np.isnan(found["log_sd"]) and found["mean"] == fit.standard_error["mean"]
    y[0] = 5
    with pytest.raises(ValueError, match="changed in place"):
        fit.profile_interval(KEY, "mean")


@pytest.mark.exhaustive
def test_predictions_keep_their_errors_for_precise_groups_and_for_events():
    model = mixed.simulated_linear(40, 5, noise=0.02)
    fit, (design, _, y) = fit_of(model), model.data

    def fn(z, row, params):
        level = row[0] @ params[:2] + jnp.exp(params[2]) * z[0]
        return {"level": level, "is_high": level > 1}

    # A precise group's own rows fix its level, so only the slope's error is left.
    found = fit.predict(KEY, fn, model.data, groups=model.groups)
    centred = design[:, 1] - (np.bincount(model.groups, design[:, 1]) / 5)[model.groups]
    gaps = found.standard_error["level"] - np.abs(centred) * fit.standard_error[1]
    assert np.all(np.abs(gaps) < 0.05 * found.standard_deviation["level"])

    found = fit.predict(KEY, fn, (design, design, y))
    exact = fit.transform(lambda x: norm.cdf((design @ x[:2] - 1) / jnp.exp(x[2])))
    ratios = found.standard_error["is_high"] / exact.standard_error
    assert abs(np.median(ratios) - 1) < 0.05
