"""A fit that is not well says why, and names the parameters or the groups."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxuis as uis
from tests.support import KEY

RNG = np.random.default_rng(0)
GROUPS = np.arange(240) // 4
TIMES, EFFECTS, NOISE = (
    RNG.normal(size=240),
    RNG.normal(size=60)[GROUPS],
    RNG.normal(size=240),
)
ALIKE = NOISE - 0.6 * np.bincount(GROUPS, NOISE)[GROUPS] / 4
SIGNS = np.where(TIMES > 1, 1, np.sign(1.5 * EFFECTS + NOISE))
START = {"mean": 0.0, "log_sd": 0.0, "log_noise": 0.0}


def standard(x, params):
    return norm.logpdf(x)


def level(x, params):
    sd = params["sd"] if "sd" in params else jnp.exp(params["log_sd"])
    return params["mean"] + sd * x


def linear(slope=lambda params: 0, level=level):
    def log_likelihood(x, row, params):
        mean = level(x, params) + slope(params) * row[1]
        return norm.logpdf(row[0], mean, jnp.exp(params["log_noise"]))

    return log_likelihood


def fit_of(
    y, log_likelihood=None, start=START, prior=standard, groups=GROUPS, **options
):
    model = prior, log_likelihood or linear(), (y, TIMES), 0.0, start
    return uis.maximum_likelihood(KEY, *model, groups=groups, **options)


def separated(x, row, params):
    return jax.nn.log_sigmoid(
        row[0] * (level(x, params) + params["late"] * (row[1] > 1))
    )


def centred(x, params):
    return norm.logpdf(x, params["mean"], jnp.exp(params["log_sd"]))


Y, TWO = EFFECTS + NOISE + 2 * TIMES, START | {"a": 1.0, "b": 0.5}
NO_PEAK = {
    "zero_variance": ("goes to zero, at log_sd:", lambda: fit_of(ALIKE)),
    "zero_deviation": (
        "goes to zero, at sd:",
        lambda: fit_of(ALIKE, start={"mean": 0.0, "sd": 1.0, "log_noise": 0.0}),
    ),
    "zero_centred": (
        "goes to zero, at log_sd:",
        lambda: fit_of(ALIKE, linear(level=lambda x, _: x), prior=centred),
    ),
    "collinear": (
        "Not identified: a, b, unused.",
        lambda: fit_of(Y, linear(lambda p: p["a"] + 2 * p["b"]), TWO | {"unused": 1.0}),
    ),
    "product": (
        "Not identified: a, b.",
        lambda: fit_of(Y, linear(lambda p: p["a"] * p["b"]), TWO),
    ),
    "one_row_each": (
        "Not identified: log_noise, log_sd.",
        lambda: fit_of(Y, groups=None),
    ),
    "separation": (
        "runs off to infinity: late.",
        lambda: fit_of(SIGNS, separated, {"mean": 0.0, "log_sd": 0.0, "late": 0.0}),
    ),
}


@pytest.mark.parametrize("name", NO_PEAK)
@pytest.mark.slow
@pytest.mark.ci_rows("zero_variance", "separation")
def test_a_parameter_with_no_peak_is_named_and_has_no_standard_error(name):
    text, run = NO_PEAK[name]
    fit = run()
    assert len(fit.warnings) == 1 and text in fit.warnings[0], fit
    for name, error in fit.standard_error.items():
        assert np.isnan(error) == (name in text.replace(",", " ").strip(".:").split())


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.slow
def test_a_start_of_the_wrong_size_is_no_fault(scale):
    y = scale * (5 + EFFECTS + NOISE)
    fit, means = fit_of(y), y.reshape(60, 4).mean(axis=1)
    noise = np.sum((y - means[GROUPS]) ** 2) / 180
    exact = {
        "mean": y.mean(),
        "log_noise": np.log(noise) / 2,
        "log_sd": np.log(means.var() - noise / 4) / 2,
    }
    assert fit.warnings == ()
    for name, error in fit.standard_error.items():
        assert abs(fit.params[name] - exact[name]) < 0.1 * error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_start_at_a_saddle_is_left():
    fit = fit_of(EFFECTS + NOISE, start={"mean": 0.0, "sd": 0.0, "log_noise": 0.0})
    assert fit.warnings == () and abs(abs(fit.params["sd"]) - 1.106) < 0.01


@pytest.mark.slow
@pytest.mark.exhaustive
def test_float32_says_when_it_is_not_enough():
    def run():
        return fit_of(1e6 + EFFECTS + NOISE, start=START | {"mean": 1e6})

    assert "float32 is not enough" in run().warnings[0]
    with jax.enable_x64():
        assert run().warnings == ()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_score_that_is_not_the_likelihoods_slope_is_noticed():
    def log_prior(x, params):
        return norm.logpdf(x) + 0.3 * jax.lax.stop_gradient(params["mean"])

    fit = fit_of(EFFECTS + NOISE, prior=log_prior)
    assert "slope in mean is not" in fit.warnings[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_groups_that_cannot_be_trusted_are_named():
    def log_likelihood(x, row, params):
        return jax.nn.log_sigmoid(row[0] * (x + params * row[1]))

    fit = fit_of(SIGNS, log_likelihood, 0.0, prior=lambda *_: 0.0)
    is_unmixed = np.abs(SIGNS.reshape(60, 4).sum(axis=1)) == 4
    np.testing.assert_array_equal(~fit.posteriors.is_reliable, is_unmixed)
    assert f'"improper" in {is_unmixed.sum()} of 60 (2, 4, 7' in fit.warnings[-1]
    assert np.isnan(fit.standard_error)


@pytest.mark.slow
def test_a_start_with_no_density_names_the_group():
    with pytest.raises(ValueError, match=r"not finite.* 1 of 60 \(7\)"):
        fit_of(np.where(np.arange(240) == 29, np.inf, Y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.where(GROUPS == 3, np.nan, Y)}, r"missing value.* 1 of 60 \(3\)"),
        ({"start": START | {"mean": np.nan}}, "initial_params must be finite"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"tolerance": [0.1, 0.2]}, "one number"),
        ({"max_cost": -1}, "max_cost must be positive"),
        ({"log_likelihood": lambda x, row, params: x[None]}, "log_likelihood"),
    ],
)
def test_a_mistake_raises_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(**{"y": Y, **options})
