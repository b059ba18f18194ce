"""A fit that is not well says why, and names the parameters or the groups."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import nbinom, norm, poisson

import jaxuis as uis
from problems import mixed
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
    y,
    log_likelihood=None,
    start=START,
    prior=standard,
    groups=GROUPS,
    key=KEY,
    position=0.0,
    **options,
):
    model = prior, log_likelihood or linear(), (y, TIMES), position, start
    return uis.maximum_likelihood(key, *model, groups=groups, **options)


def separated(x, row, params):
    return jax.nn.log_sigmoid(
        row[0] * (level(x, params) + params["late"] * (row[1] > 1))
    )


def centred(x, params):
    return norm.logpdf(x, params["mean"], jnp.exp(params["log_sd"]))


def counted(x, row, params):
    return poisson.logpmf(row[0], jnp.exp(level(x, params)))


def negative_binomial(x, row, params):
    mean, size = jnp.exp(level(x, params)), jnp.exp(params["log_size"])
    return nbinom.logpmf(row[0], size, size / (size + mean))


def correlated(x, row, params):
    rho = jnp.tanh(params["rho"])
    slope = jnp.exp(params["log_slope"]) * (rho * x[0] + jnp.sqrt(1 - rho**2) * x[1])
    return linear(lambda _: slope)(x[0], row, params)


def on_keys(count, run, *args, **options):
    return (run(*args, key=jax.random.key(seed), **options) for seed in range(count))


ONE_OR_TEN = pytest.mark.parametrize(
    "count", [1, pytest.param(10, marks=pytest.mark.exhaustive)]
)
RATE = {"mean": 0.0, "log_sd": 0.0}
COUNTS = RNG.binomial(30, np.minimum(np.exp(1 + EFFECTS / 2) / 30, 1))
Y, TWO = EFFECTS + NOISE + 2 * TIMES, START | {"a": 1.0, "b": 0.5}
NO_PEAK = {
    "zero_variance": ("goes to zero, at log_sd:", functools.partial(fit_of, ALIKE)),
    "zero_deviation": (
        "goes to zero, at sd:",
        functools.partial(
            fit_of, ALIKE, start={"mean": 0.0, "sd": 1.0, "log_noise": 0.0}
        ),
    ),
    "zero_centred": (
        "goes to zero, at log_sd:",
        functools.partial(fit_of, ALIKE, linear(level=lambda x, _: x), prior=centred),
    ),
    "collinear": (
        "Not identified: a, b, unused.",
        functools.partial(
            fit_of, Y, linear(lambda p: p["a"] + 2 * p["b"]), TWO | {"unused": 1.0}
        ),
    ),
    "product": (
        "Not identified: a, b.",
        functools.partial(fit_of, Y, linear(lambda p: p["a"] * p["b"]), TWO),
    ),
    "one_row_each": (
        "Not identified: log_noise, log_sd.",
        functools.partial(fit_of, Y, groups=None),
    ),
    "no_overdispersion": (
        "runs off to infinity: log_size.",
        functools.partial(fit_of, COUNTS, negative_binomial, RATE | {"log_size": 0.0}),
    ),
    "correlation_of_one": (
        "on a boundary, at rho:",
        functools.partial(
            fit_of,
            EFFECTS * (1 + TIMES) + NOISE * np.where(abs(TIMES) > 1, 0.6, 1),
            correlated,
            START | {"log_slope": 0.0, "rho": 0.0},
            lambda x, _: norm.logpdf(x).sum(),
            position=np.zeros(2),
        ),
    ),
    "separation": (
        "runs off to infinity: late.",
        functools.partial(
            fit_of, SIGNS, separated, {"mean": 0.0, "log_sd": 0.0, "late": 0.0}
        ),
    ),
}


@ONE_OR_TEN
@pytest.mark.parametrize("name", NO_PEAK)
@pytest.mark.slow
@pytest.mark.ci_rows("zero_variance", "one_row_each")
def test_a_parameter_with_no_peak_is_named_and_has_no_standard_error(name, count):
    text, run = NO_PEAK[name]
    named = text.replace(",", " ").strip(".:").split()
    for fit in on_keys(count, run):
        assert len(fit.warnings) == 1 and text in fit.warnings[0], fit
        for parameter, error in fit.standard_error.items():
            assert np.isnan(error) == (parameter in named)
        if name == "one_row_each":
            np.testing.assert_allclose(
                fit.standard_error["mean"], Y.std() / 240**0.5, 0.02
            )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_size_that_runs_off_leaves_the_rest_as_in_the_poisson_fit():
    simpler = fit_of(COUNTS, counted, RATE)
    for fit in on_keys(10, NO_PEAK["no_overdispersion"][1]):
        for name, error in simpler.standard_error.items():
            assert abs(fit.params[name] - simpler.params[name]) < 0.1 * error
            np.testing.assert_allclose(fit.standard_error[name], error, rtol=0.05)


@ONE_OR_TEN
@pytest.mark.parametrize(
    ("level", "scale"),
    [(5, 1e-5), (5, 1), (5, 1e6), (1e4, 1)],
    ids=["tiny", "plain", "huge", "far"],
)
@pytest.mark.slow
@pytest.mark.ci_rows("tiny", "far")
def test_a_start_of_the_wrong_size_is_no_fault(level, scale, count):
    y = scale * (level + EFFECTS + NOISE)
    means = y.reshape(60, 4).mean(axis=1)
    noise = np.sum((y - means[GROUPS]) ** 2) / 180
    exact = {
        "mean": y.mean(),
        "log_noise": np.log(noise) / 2,
        "log_sd": np.log(means.var() - noise / 4) / 2,
    }
    for fit in on_keys(count, fit_of, y):
        assert fit.warnings == ()
        np.testing.assert_allclose(
            fit.standard_error["mean"], means.std() / 60**0.5, 0.05
        )
        for name, error in fit.standard_error.items():
            assert abs(fit.params[name] - exact[name]) < 0.1 * error


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.heavy
def test_large_counts_raise_no_alarm():
    counts = np.random.default_rng(1).poisson(np.exp(6.5 + EFFECTS))
    assert counts.max() > 5000
    logs = np.log(counts.reshape(60, 4).mean(axis=1))  # each is known to within 5%
    for fit in on_keys(10, fit_of, counts, counted, RATE):
        assert fit.warnings == () and abs(fit.params["mean"] - logs.mean()) < 0.013
        np.testing.assert_allclose(
            fit.standard_error["mean"], logs.std() / 60**0.5, 0.05
        )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.heavy
def test_a_gradient_that_is_nan_where_a_draw_has_no_weight_does_no_harm():
    def log_likelihood(x, row, params):
        mean = 10 * jnp.exp(-jnp.exp(params[0] + jnp.exp(params[1]) * x) * row[1])
        law = mean, jnp.exp(params[2]) * mean
        return jnp.where(
            row[0] > 1.5, norm.logpdf(row[0], *law), norm.logcdf(1.5, *law)
        )

    times = np.tile([0.5, 1, 2, 4], 60)
    levels = 10 * np.exp(-np.exp(EFFECTS / 2 - 0.65) * times) * (1 + NOISE / 5)
    assert 0.1 < np.mean(levels < 1.5) < 0.25
    truth = np.array([-0.65, np.log(0.5), np.log(0.2)])
    model = standard, log_likelihood, (levels, times), truth, GROUPS
    exact = mixed.on_grid(*model, ends=(-5, 5)).exact()
    for seed in range(10):
        fit = uis.maximum_likelihood(
            jax.random.key(seed), *model[:3], 0.0, np.zeros(3), groups=GROUPS
        )
        assert fit.warnings == ()
        assert np.all(abs(fit.params - exact.params) < 0.1 * exact.standard_error)
        np.testing.assert_allclose(fit.standard_error, exact.standard_error, rtol=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_nan_gradient_through_gaps_is_named_and_its_cure_works():
    def careless(x, row, params):
        return jnp.nansum(linear()(x, row, params))

    def careful(x, row, params):
        filled = jnp.where(jnp.isnan(row[0]), 0, row[0]), row[1]
        return jnp.where(jnp.isnan(row[0]), 0, linear()(x, filled, params))

    y = np.where(np.arange(240) % 40 == 0, np.nan, Y)
    with pytest.raises(ValueError, match=r"gradient is not.* 6 of 60.*gaps.*Fill"):
        fit_of(y, careless, allow_missing=True)
    assert fit_of(y, careful, allow_missing=True).warnings == ()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_start_at_a_saddle_is_left():
    fit = fit_of(EFFECTS + NOISE, start={"mean": 0.0, "sd": 0.0, "log_noise": 0.0})
    assert fit.warnings == () and abs(abs(fit.params["sd"]) - 1.106) < 0.01


@pytest.mark.slow
@pytest.mark.exhaustive
def test_where_float32_is_not_enough_the_fit_takes_float64_or_says_so():
    def in_float32_only(x, row, params):
        if x.dtype != np.float32:
            raise TypeError("float32 only")
        return linear()(x, row, params)

    y, start = 1e6 + EFFECTS + NOISE, START | {"mean": 1e6}
    fit = fit_of(y, start=start)
    assert fit.warnings == () and abs(fit.params["mean"] - y.mean()) < 0.01
    assert "too coarse" in fit_of(y, in_float32_only, start).warnings[0]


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
        ({"max_seconds": 0}, "max_seconds must be positive"),
        ({"max_cost": -1}, "max_cost must be positive"),
        ({"log_likelihood": lambda x, row, params: x[None]}, "log_likelihood"),
    ],
)
def test_a_mistake_raises_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(**{"y": Y, **options})
