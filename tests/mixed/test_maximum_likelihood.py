"""`maximum_likelihood` against closed forms, grids and published data."""

import contextlib
import dataclasses
import functools
import itertools
import pickle
import re
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxuis as uis
from jaxuis._mixed import fitting, objective
from problems import intercepts, mixed
from problems.optional import lazy
from tests.support import (
    KEY,
    TOLERANCE,
    assert_lowers_for_cuda,
    modules_named,
    z_scores,
)

pytestmark = pytest.mark.slow
diffrax, pandas = lazy("diffrax"), lazy("pandas")

LINEAR = mixed.simulated_linear(40, 5)
RNG = np.random.default_rng(0)
GROUPS = np.repeat(np.arange(60), RNG.integers(1, 9, 60))
TIMES, NOISE = RNG.normal(size=(2, len(GROUPS)))
EFFECTS = RNG.normal(size=60)[GROUPS]


def fit_of(model, key=KEY, **options):
    return uis.maximum_likelihood(key, *model.arguments, groups=model.groups, **options)


def assert_exact(fit, exact):
    """`exact` is good to 1e-4, or to its own errors if it is from sampling."""
    assert fit.warnings == (), fit
    gaps = np.abs(fit.params - exact.params)
    assert np.all(gaps < 0.1 * exact.standard_error), fit
    assert np.all(
        gaps < TOLERANCE * np.hypot(fit.monte_carlo_error, exact.params_error)
    ), fit
    assert np.all(fit.monte_carlo_error <= 0.03 * fit.standard_error)
    np.testing.assert_allclose(fit.standard_error, exact.standard_error, rtol=0.05)
    value, error = fit.log_likelihood
    assert error < 0.05 and abs(value - exact.log_likelihood) < TOLERANCE * np.hypot(
        error, exact.log_likelihood_error
    )


def test_a_linear_model_has_its_closed_form_and_so_has_each_group():
    fit, exact = fit_of(LINEAR), LINEAR.exact()
    assert_exact(fit, exact)
    (fixed, _, response), (spread, noise) = LINEAR.data, np.exp(fit.params[2:])
    sums = np.bincount(LINEAR.groups, response - fixed @ fit.params[:2])
    variance = 1 / (1 + 5 * spread**2 / noise**2)
    found = fit.posteriors
    gaps = found.mean[:, 0] - variance * sums * spread / noise**2
    assert np.all(np.abs(gaps) < TOLERANCE * found.standard_error[:, 0])
    np.testing.assert_allclose(found.standard_deviation, variance**0.5, rtol=0.03)


@pytest.mark.heavy
def test_the_bias_of_laplaces_method_is_gone():
    source = intercepts.ohio()
    model = mixed.intercepts_only(source)
    fit, exact = fit_of(model), model.exact()
    assert_exact(fit, exact)
    assert np.all(
        abs(source.laplace[0] - exact.params)[[0, -1]]
        > 50 * fit.monte_carlo_error[[0, -1]]
    )


@pytest.mark.parametrize("name", mixed.MODELS)
@pytest.mark.exhaustive
@pytest.mark.heavy
def test_real_data_are_right_on_ten_keys_with_honest_errors(name):
    model = mixed.MODELS[name]()
    exact, z = model.exact(), []
    for seed in range(3 if name == "personality3" else 10):
        assert_exact(fit := fit_of(model, jax.random.key(seed)), exact)
        z.append(
            (fit.params - exact.params)
            / np.hypot(fit.monte_carlo_error, exact.params_error)
        )
    squares = np.mean(np.square(z), axis=1)
    assert z_scores(squares, 1) < TOLERANCE


def counts():
    def log_likelihood(x, row, params):
        count, time = row
        log_rate = params[0] + params[1] * time + jnp.exp(params[2]) * x
        return jax.scipy.stats.poisson.logpmf(count, jnp.exp(log_rate))

    data = np.random.default_rng(1).poisson(np.exp(1 + TIMES / 2 + EFFECTS)), TIMES
    return mixed.on_grid(
        mixed.standard_normal, log_likelihood, data, np.zeros(3), GROUPS
    )


def ordinal():
    def log_likelihood(x, level, params):
        cuts = params[0] + jnp.exp(params[1]) * jnp.arange(2) - jnp.exp(params[2]) * x
        below, above = jax.nn.log_sigmoid(cuts), jax.nn.log_sigmoid(-cuts)
        middle = below[1] + above[0] + jnp.log(-jnp.expm1(-jnp.exp(params[1])))
        return jnp.stack([below[0], middle, above[1]])[level]

    levels = np.digitize(2 * EFFECTS + 1.7 * NOISE, [-1, 1])
    return mixed.on_grid(
        mixed.standard_normal, log_likelihood, levels, np.zeros(3), GROUPS
    )


def with_normal_noise(log_prior, mean, data, **options):
    def log_likelihood(x, row, params):
        return norm.logpdf(row[0], mean(x, row[1], params), jnp.exp(params[2]))

    return mixed.on_grid(
        log_prior, log_likelihood, (data, TIMES), np.zeros(3), GROUPS, **options
    )


def line(x, time, params):
    return params[0] + jnp.exp(params[1]) * x


def hard_edge():
    data = -2 * special.log_ndtr(EFFECTS) + NOISE
    return with_normal_noise(
        lambda x, _: jnp.where(x > 0, -x, -jnp.inf),
        line,
        data,
        ends=(0, 12),
        position=0.5,
    )


def jump():
    def log_prior(x, _):
        return norm.logpdf(x) + jnp.log(jnp.where(x > 0, 1.6, 0.4))

    return with_normal_noise(log_prior, line, EFFECTS + NOISE)


def two_modes():
    """The rows tell little of the sign of x, and the prior has a peak for each."""

    def log_prior(x, _):
        return jax.nn.logsumexp(
            np.log([0.3, 0.7]) + norm.logpdf(x, np.array([-2, 2]), 0.5)
        )

    def mean(x, time, params):
        return params[0] + x**2 + params[1] * x * time

    x = np.where(GROUPS % 3, 2, -2) + EFFECTS / 2
    return with_normal_noise(
        log_prior, mean, x**2 + 0.2 * x * TIMES + NOISE, position=0.5
    )


def kinks():
    def log_likelihood(x, y, params):
        return jax.scipy.stats.laplace.logpdf(y, line(x, 0, params), jnp.exp(params[2]))

    data = EFFECTS + np.random.default_rng(1).laplace(size=len(GROUPS))
    return mixed.on_grid(
        mixed.standard_normal, log_likelihood, data, np.zeros(3), GROUPS
    )


def solver(is_reverse, throw=False):
    """A decay whose exact solution gives the truth."""

    def solved(rate, time):
        if not is_reverse:  # a while_loop has a derivative only in forward mode
            return jax.lax.while_loop(
                lambda x: x[0] < 12,
                lambda x: (x[0] + 1, x[1] * jnp.exp(-rate * time / 12)),
                (0, 5 + 0 * time),
            )[1]
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, __: -rate * time * y),
            diffrax.Tsit5(),
            *(0, 1, 0.1, 5.0),
            stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
            max_steps=64,
            throw=throw,
        ).ys[0]

    def model(curve):
        def mean(x, time, params):
            return curve(jnp.exp(line(x, 0, params - 1)), jnp.abs(time))

        data = 5 * np.exp(-np.exp(EFFECTS / 2 - 1) * np.abs(TIMES)) + NOISE / 2
        return with_normal_noise(mixed.standard_normal, mean, data)

    exact = model(lambda rate, time: 5 * jnp.exp(-rate * time)).exact
    return mixed.Mixed(*model(solved).arguments, GROUPS, exact)


OTHERS = {
    **{f.__name__: f for f in (counts, ordinal, hard_edge, jump, two_modes, kinks)},
    "forward_solver": functools.partial(solver, False),
    "diffrax": functools.partial(solver, True),
    "many_coefficients": lambda: mixed.simulated_regression(200),
    "eight_effects": lambda: mixed.simulated_linear(100, 20, 8),
    "far_start": mixed.sleepstudy,
    "centred": lambda: mixed.sleepstudy(is_centred=True),
    "precise_rows": lambda: mixed.simulated_linear(10, 50, 2, noise=0.02),
    "weak_effects": lambda: mixed.simulated_linear(400, 3, noise=3.0, is_centred=True),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_any_likelihood_will_do(name):
    model = OTHERS[name]()
    assert_exact(fit_of(model), model.exact())


def test_a_solver_that_raises_gets_its_cure_before_a_fit_is_compiled(monkeypatch):
    monkeypatch.delattr(objective, "FitPrograms")
    with pytest.raises(RuntimeError, match="throw=False"):
        fit_of(solver(True, throw=True))


def test_a_fit_offers_its_marginal_and_pickles_without_it():
    fit = fit_of(LINEAR)
    found = fit.marginal(KEY, jnp.asarray(fit.params))
    error = np.hypot(found.standard_error, fit.log_likelihood.standard_error)
    assert abs(found.value - fit.log_likelihood.mean) < TOLERANCE * error
    data = pickle.dumps(fit)
    assert modules_named(data) == {"jaxuis._stored"}
    with pytest.raises(ValueError, match="To give them back"):
        pickle.loads(data).marginal  # noqa: B018


def test_a_fit_that_runs_out_of_time_is_the_best_so_far(monkeypatch):
    first = fit_of(LINEAR, max_seconds=1e-9)
    # A clock that moves on by a second at each pass over the groups.
    ticks = itertools.count(time.monotonic())
    clock = types.SimpleNamespace(monotonic=lambda: next(ticks))
    monkeypatch.setattr(objective, "time", clock)
    later = fit_of(LINEAR, max_seconds=6)
    assert first.num_iterations == 0 and np.all(first.params == LINEAR.params)
    assert later.log_likelihood.mean > first.log_likelihood.mean + 1
    for fit in (first, later):
        assert "not converged" in fit.warnings[0] and "max_seconds" in str(fit)
        assert (
            np.isnan(fit.standard_error).all() and not fit.posteriors.is_reliable.any()
        )


@pytest.mark.exhaustive
def test_float64_has_the_same_answer(x64):
    assert_exact(fit_of(LINEAR), LINEAR.exact())


@pytest.mark.exhaustive
def test_params_and_positions_are_pytrees_and_data_a_table():
    def log_likelihood(x, row, params):
        mean = params["fixed"][0] + params["fixed"][1] * row["time"]
        mean += jnp.exp(params["log_sd"]["ward"]) * x["level"]
        return norm.logpdf(row["y"], mean, jnp.exp(params["log_sd"]["noise"]))

    fixed, _, response = LINEAR.data
    wards = [f"ward {number:02}" for number in LINEAR.groups]
    table = pandas.DataFrame({"y": response, "time": fixed[:, 1], "ward": wards})
    fit = uis.maximum_likelihood(
        *(
            KEY,
            lambda x, _: norm.logpdf(x["level"]),
            log_likelihood,
            table,
            {"level": 0},
        ),
        {"fixed": [0, 0], "log_sd": {"ward": 0, "noise": 0}},
        groups="ward",
    )
    exact = LINEAR.exact().params
    np.testing.assert_allclose(fit.params["fixed"], exact[:2], atol=0.01)
    assert abs(fit.params["log_sd"]["ward"] - exact[2]) < 0.01
    assert fit.names == ["fixed[0]", "fixed[1]", "log_sd.noise", "log_sd.ward"]
    assert np.shape(fit.posteriors["ward 07"].mean["level"]) == ()


@pytest.mark.parametrize(("start", "steps"), [(0.0, 0), (30.0, 2)])
def test_a_fit_that_is_cut_short_says_so_and_can_go_on(start, steps):
    far = dataclasses.replace(LINEAR, params=np.array([start, -start, 0, 0]))
    short = fit_of(far, max_iterations=steps, max_cost=2e4)
    assert "has not converged" in short.warnings[0]
    arguments = *LINEAR.arguments[:-1], short.params
    assert_exact(
        uis.maximum_likelihood(KEY, *arguments, groups=LINEAR.groups), LINEAR.exact()
    )


@pytest.mark.exhaustive
def test_a_precision_beyond_the_budget_is_named():
    (warning,) = fit_of(LINEAR, tolerance=5e-5, max_cost=1e4).warnings
    assert "Monte Carlo error of params[0]" in warning and "max_cost" in warning


def test_ctrl_c_keeps_the_latest_parameters(monkeypatch, capsys):
    whole = fit_of(LINEAR, progress=True)
    assert re.search(
        r"removing the bias, step \d+, log likelihood -\d+", capsys.readouterr().err
    )
    counts = []

    @contextlib.contextmanager
    def bar(*_):
        def advance(count, _):
            counts.append(count)
            if sum(counts) > 6:
                raise KeyboardInterrupt

        yield advance

    monkeypatch.setattr(fitting, "progress_bar", bar)
    with pytest.raises(uis.Interrupted, match="initial_params") as stopped:
        fit_of(LINEAR)
    monkeypatch.undo()
    assert np.all(stopped.value.partial != LINEAR.params)
    resumed = fit_of(dataclasses.replace(LINEAR, params=stopped.value.partial))
    assert_exact(resumed, LINEAR.exact())
    assert resumed.num_iterations < whole.num_iterations


@pytest.mark.exhaustive
def test_every_program_lowers_for_cuda(monkeypatch):
    assert_lowers_for_cuda(monkeypatch, lambda: fit_of(LINEAR))
