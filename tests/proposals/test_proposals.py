"""Proposals draw from the law that their `log_prob` states."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuis as uis
from jaxuis import proposals
from problems.optional import lazy
from tests.support import KEY, TOLERANCE, assert_biased, assert_unbiased, run

equinox = lazy("equinox")

LOC, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, 1.2], [1.2, 1.0]])
QUANTILES = np.array([0.001, 0.1, 0.5, 0.8, 0.99])


@pytest.mark.parametrize("df", [2, 3.5, 10, math.inf])
def test_student_t_and_normal_match_scipy(df):
    proposal = proposals.student_t(LOC, df=df, covariance=COVARIANCE)
    reference = stats.multivariate_t(LOC, COVARIANCE, df)
    draws = proposal.sample(KEY, 200_000)
    np.testing.assert_allclose(
        jax.vmap(proposal.log_prob)(draws[:50]), reference.logpdf(draws[:50]), rtol=1e-4
    )
    direction = np.array([1.0, -2.0])
    edges = stats.t.ppf(
        QUANTILES, df, direction @ LOC, math.sqrt(direction @ COVARIANCE @ direction)
    )
    assert_unbiased((draws @ direction)[:, None] < edges, QUANTILES)


@given(st.floats(-5, 5), st.floats(0.1, 5), st.floats(-20, 20))
def test_a_scale_is_a_diagonal_covariance(loc, scale, x):
    centre, point = {"a": loc, "b": np.zeros(2)}, {"a": x, "b": jnp.ones(2)}
    diagonal = proposals.normal(centre, {"a": scale, "b": 2})
    dense = proposals.normal(centre, covariance=np.diag([scale**2, 4, 4]))
    exact = stats.norm.logpdf([x, 1, 1], [loc, 0, 0], [scale, 2, 2]).sum()
    np.testing.assert_allclose(
        [diagonal.log_prob(point), dense.log_prob(point)], exact, rtol=1e-4
    )


def test_mixture_of_unlike_components():
    exponential = uis.examples.exponential(2).proposal  # with rate 2
    mixture = proposals.mixture([exponential, proposals.normal(-1.0, 3.0)], [3, 1])
    parts = stats.expon(scale=0.5), stats.norm(-1, 3)
    points = np.array([-4, -0.5, 0.3, 2])
    density = jax.jit(lambda q: jnp.exp(jax.vmap(q.log_prob)(points)))(mixture)
    np.testing.assert_allclose(
        density, 0.75 * parts[0].pdf(points) + 0.25 * parts[1].pdf(points), rtol=1e-5
    )
    below = mixture.sample(KEY, 100_000)[:, None] < points
    assert_unbiased(below, 0.75 * parts[0].cdf(points) + 0.25 * parts[1].cdf(points))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: proposals.normal(LOC, COVARIANCE), "matrix as covariance"),
        (lambda: proposals.normal(LOC, covariance=LOC), "deviations as scale"),
        (
            lambda: proposals.normal(LOC, covariance=-COVARIANCE),
            "not positive definite",
        ),
        (lambda: proposals.normal(LOC, -1), "scale must be positive"),
        (lambda: proposals.student_t(LOC, df=0), "df must be positive"),
        (lambda: proposals.normal({}), "at least one coordinate"),
        (
            lambda: proposals.mixture([proposals.normal(0)], [1, 1]),
            "one weight for each",
        ),
        (
            lambda: proposals.mixture([proposals.normal(0)] * 2, [2, -1]),
            "weights must be",
        ),
        (
            lambda: proposals.mixture([*map(proposals.normal, [0, LOC])]).sample(
                KEY, 2
            ),
            "one shape",
        ),
        (
            lambda: proposals.laplace(lambda x: -(x**2), LOC),
            r"log_density must return a scalar.*\(2,\)",
        ),
        (
            lambda: proposals.fit(KEY, lambda x: -(x**2), LOC),
            r"log_density must return a scalar.*\(2,\)",
        ),
    ],
)
def test_bad_arguments_name_the_cure(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_laplace_takes_ints_lists_arrays_and_dicts():
    def log_density(x):
        return jnp.sum(jnp.array([2, 5]) * x - jnp.exp(x))

    for start in ([0, 0], np.zeros(2, int), np.zeros(2), jnp.zeros(2)):
        info = proposals.laplace(log_density, start).info
        np.testing.assert_allclose(info.mode, np.log([2, 5]), atol=1e-4)
        np.testing.assert_allclose(
            info.covariance, np.diag([1 / 2, 1 / 5]), rtol=0.02, atol=1e-5
        )
    nested = proposals.laplace(
        lambda p: log_density(p["x"]) - (p["y"] - 1) ** 2, {"x": [0, 0], "y": 0}
    )
    assert nested.info.mode["y"] == pytest.approx(1)
    assert nested.sample(KEY, 3)["x"].shape == (3, 2)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_laplace_on_raw_covariates_with_a_correlation_of_five_nines(wide):
    years = np.arange(3952.0, 4014.0)
    y = 500 * (years - 3900) + 2e4 * np.random.default_rng(0).standard_normal(62)
    design = np.column_stack([np.ones(62), years])
    beta = np.linalg.lstsq(design, y)[0]
    variance = np.mean((y - design @ beta) ** 2)
    covariance = variance * np.linalg.inv(design.T @ design)
    assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) < -0.99998

    def log_density(p):
        return jax.scipy.stats.norm.logpdf(
            y, design @ p["beta"], jnp.exp(p["log_sigma"])
        ).sum()

    with jax.enable_x64(wide):
        info = proposals.laplace(log_density, {"beta": [0, 0], "log_sigma": 0}).info
    gap = np.array(info.mode["beta"], float) - beta
    assert gap @ np.linalg.solve(covariance, gap) < 1e-3
    assert float(info.mode["log_sigma"]) == pytest.approx(
        math.log(variance) / 2, abs=1e-3
    )
    factor = np.array(info.scale_factor, float)[:2, :2]
    np.testing.assert_allclose(factor, np.linalg.cholesky(covariance), rtol=0.02)


# A density, a start, and the mode and standard deviation of the Laplace fit.
AWKWARD = {
    "huge steps and values": (lambda x: 1e7 * x - jnp.exp(x), 0, 16.118096, 3.16e-4),
    "between two floats": (lambda x: -((10 * (x - 1e6) - 0.3) ** 2) / 2, 1e6, 1e6, 0.1),
    "so wide that it looks flat": (lambda x: -((x / 1e6) ** 2) / 2, 0, 0, 1e6),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_laplace_at_the_limits_of_float32(name):
    log_density, start, mode, scale = AWKWARD[name]
    info = proposals.laplace(log_density, start).info
    assert abs(float(info.mode) - mode) < 0.05 * scale
    assert info.scale_factor.item() == pytest.approx(scale, rel=0.05)


def test_laplace_gives_a_solver_no_wild_point():
    seen = []

    def log_density(x):  # Newton's first step from 0 is 999 long
        jax.debug.callback(seen.append, x)
        return 1000 * x - jnp.exp(jax.lax.while_loop(lambda y: y > 1e9, jnp.log, x))

    mode = proposals.laplace(log_density, 0).info.mode
    assert mode == pytest.approx(math.log(1000), abs=1e-3)
    assert max(seen) < 20


FAILURES = {
    "unbounded": (lambda x: x[0] - x[1] ** 2, "NO_MODE"),
    "never reached": (
        lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2,
        "NO_MODE|NOT_POSITIVE",
    ),
    "not finite": (lambda x: jnp.log(x[0] - 1) - x @ x, "NO_MODE"),
    "saddle": (lambda x: x[0] ** 2 - x[0] ** 4 - x[1] ** 2, "NOT_POSITIVE_DEFINITE"),
    "ridge": (lambda x: -((x[0] + 3 * x[1] - 1) ** 2), "NOT_POSITIVE_DEFINITE"),
}


@pytest.mark.parametrize("name", FAILURES)
def test_laplace_reports_failure(name):
    log_density, status = FAILURES[name]
    with pytest.raises(ValueError, match=status):
        proposals.laplace(log_density, [0, 0])


def test_laplace_under_jit_and_vmap_fails_only_where_it_must():
    def one(key, count):
        def log_density(x):
            return count * x - jnp.exp(x)

        proposal = proposals.laplace(log_density, 0)
        return proposal, uis.coupling_uis(key, log_density, proposal, num_particles=2)

    counts = jnp.array([0.5, 3, -1, 1e4])
    fitted, batch = jax.jit(jax.vmap(one))(jax.random.split(KEY, 4), counts)
    np.testing.assert_allclose(
        fitted.info.mode[counts > 0], np.log(counts[counts > 0]), atol=1e-3
    )
    assert batch.status.tolist() == [0, 0, uis.Status.NO_MODE, 0]
    assert np.isnan(batch.value).tolist() == [False, False, True, False]


SCALES = jnp.array([0.01, 1, 50])
HARD_TARGETS = {
    "two modes": (
        lambda x: jnp.logaddexp(-((x - 4) @ (x - 4)) / 2, 1 - (x + 4) @ (x + 4) / 2),
        -4 * math.tanh(0.5),
        np.average(
            [stats.foldnorm.mean(4 + s * 4 * math.tanh(0.5)) for s in (1, -1)],
            weights=[1, math.e],
        ),
    ),
    "far, with no curvature": (lambda x: -jnp.abs((x - 300) / SCALES).sum(), 300, 0.01),
    "mode on the boundary": (
        lambda x: jnp.where((x > 0).all(), -(x / SCALES).sum(), -jnp.inf),
        SCALES,
        0.02 / math.e,
    ),
    "funnel": (
        lambda x: -(x[0] ** 2) / 2 - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2 - x[0],
        0,
        math.sqrt(2 / math.pi),
    ),
}


@pytest.mark.parametrize("name", HARD_TARGETS)
@pytest.mark.slow
@pytest.mark.ci_rows("far, with no curvature", "funnel")
def test_fit_recovers_when_the_mode_is_useless_or_missing(name):
    log_density, mean, distance = HARD_TARGETS[name]
    proposal = proposals.fit(jax.random.key(1), log_density, [1, 1, 1])
    assert proposal.info.weights.ess_fraction > 0.25
    assert not proposal.info.weights.warnings
    assert proposal.info.cost > proposal.info.num_rounds * 16_384
    # The distance from the mean too, as SNIS has no bias for a symmetric mean.
    problem = (
        log_density,
        proposal,
        lambda x: jnp.append(x, jnp.abs(x[0] - np.ravel(mean)[0])),
    )
    truth = [*np.broadcast_to(mean, 3), distance]
    assert_unbiased(
        run(uis.coupling_uis, 40_000, *problem, num_particles=2).value, truth
    )
    assert_biased(run(uis.snis, 40_000, *problem, num_particles=2).value, truth)


def test_fit_says_when_it_cannot_run():
    with pytest.raises(ValueError, match="inside the support"):
        proposals.fit(KEY, lambda x: jnp.where(x > 1e6, -x, -jnp.inf), 0)
    with pytest.raises(TypeError, match="Use laplace"):
        jax.jit(lambda key: proposals.fit(key, lambda x: -(x**2), 0))(KEY)


@pytest.mark.parametrize(
    "make",
    [
        lambda start: proposals.laplace(jnp.sum, start),
        lambda start: proposals.fit(KEY, jnp.sum, start),
        proposals.student_t,
    ],
    ids=["laplace", "fit", "student_t"],
)
def test_a_position_that_is_not_real_arrays_says_so(make):
    with pytest.raises(TypeError, match=r"z\.real"):
        make(jnp.array([1 + 2j]))
    with pytest.raises(TypeError, match=r"equinox\.partition"):
        make({"weight": jnp.ones(2), "activation": jax.nn.relu})


def test_complex_scales_and_densities_say_so():
    with pytest.raises(TypeError, match="complex"):
        proposals.normal(0.0, 1j)
    with pytest.raises(TypeError, match="complex"):
        proposals.normal(0.0, covariance=np.array([[1 + 1j]]))
    with pytest.raises(TypeError, match="log_density must be real"):
        proposals.laplace(lambda x: -(x**2) + 0j, 0.0)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_starts_give_float32_particles(dtype):
    fitted = proposals.laplace(lambda x: 3 * x - jnp.exp(x), jnp.zeros((), dtype))
    assert fitted.sample(KEY, 2).dtype == jnp.float32
    assert float(fitted.info.mode) == pytest.approx(math.log(3), abs=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_equinox_module_of_arrays_is_a_position():
    def log_density(layer):
        return -jnp.sum((layer(jnp.ones(1)) - 3) ** 2 + layer.weight**2 + layer.bias**2)

    fitted = proposals.fit(KEY, log_density, equinox.nn.Linear(1, 1, key=KEY))
    summary = uis.estimate(KEY, log_density, fitted)
    assert abs(summary.mean.bias - 1) < TOLERANCE * summary.standard_error.bias
    assert "weight[0, 0]" in str(summary)


def test_a_mixture_is_a_pytree_of_floats_that_grad_accepts():
    mixture = proposals.mixture([proposals.normal(0.0), proposals.normal(2.0)])
    gradient = jax.grad(lambda q: q.log_prob(0.5))(mixture)
    assert any(leaf.any() for leaf in jax.tree.leaves(gradient))
