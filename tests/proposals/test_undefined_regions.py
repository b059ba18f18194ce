"""Densities that are NaN, or that hang or raise, far from their mass."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import jaxuis as uis
from jaxuis import proposals
from jaxuis.proposals._adaptive.target import BoundingBox
from problems.exact import nan_corner
from problems.optional import lazy
from tests.support import KEY, assert_agrees, assert_biased, run, run_python

diffrax = lazy("diffrax")

TEN_KEYS = [jax.random.split(key) for key in jax.random.split(KEY, 10)]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_nan_corner_costs_no_tails_on_ten_keys(x64):
    log_density, start, f, truth, *_ = nan_corner()
    for fit_key, key in TEN_KEYS:
        proposal = proposals.fit(fit_key, log_density, start)
        assert proposal.info.df <= 4
        summary = uis.estimate(key, log_density, proposal, f, num_particles=32)
        assert_agrees(summary, truth)
        assert 0 < summary.weights.mass_at_stake < 1e-6
    assert "mass at stake" in str(summary)


def cut_off(edge, undefined=jnp.nan):
    return lambda x: jnp.where(jnp.abs(x) > edge, undefined, -(x**2) / 2)


@pytest.mark.parametrize("undefined", [jnp.nan, jnp.inf])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_region_with_no_mass_counts_as_empty_unless_asked_not_to(undefined):
    def statuses(proposal, edge=7):
        problem = cut_off(edge, undefined), proposal
        return set(run(uis.snis, 200, *problem, num_particles=2048).status.tolist())

    fitted = proposals.fit(KEY, cut_off(7, undefined), 0)
    assert fitted.info.df == 10
    assert statuses(fitted) == {uis.Status.OK}
    assert statuses(pickle.loads(pickle.dumps(fitted))) == {uis.Status.OK}
    assert statuses(proposals.mixture([fitted, proposals.normal(1.0)])) == {
        uis.Status.OK
    }
    # The pardon is for the far tails, and not for another density's middle.
    assert statuses(fitted, edge=2) == {uis.Status.INVALID_WEIGHT}
    strict = proposals.fit(KEY, cut_off(7, undefined), 0, on_nan="fail")
    assert uis.Status.INVALID_WEIGHT in statuses(strict)


@pytest.mark.slow
def test_a_region_with_mass_is_measured_and_is_empty_only_on_request():
    log_density, lost = cut_off(2.5), 2 * stats.norm.sf(2.5)
    with pytest.warns(UserWarning, match='pass on_nan="empty"'):
        proposal = proposals.fit(KEY, log_density, 0)
    assert lost < proposal.info.weights.mass_at_stake < 4 * lost
    with pytest.raises(ValueError, match=r"INVALID_WEIGHT.*may hold 0.0\d"):
        uis.estimate(KEY, log_density, proposal)

    with pytest.warns(UserWarning, match="may hold"):
        proposal = proposals.fit(KEY, log_density, 0, on_nan="empty")
    defended = proposals.mixture([proposal, proposals.student_t(0.0, 3.0)])
    summary = uis.estimate(KEY, log_density, defended, jnp.square)
    assert_agrees(summary, stats.truncnorm.var(-2.5, 2.5), warns="may hold")
    with pytest.raises(ValueError, match="on_nan must be one of"):
        proposals.fit(KEY, log_density, 0, on_nan="drop")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nan_in_one_direction_leaves_a_heavy_tail_in_another():
    def log_density(x):
        return -2 * jnp.log1p(x[0] ** 2 / 3) + cut_off(8)(x[1])

    proposal = proposals.fit(KEY, log_density, [0, 0])
    summary = uis.estimate(KEY, log_density, proposal, lambda x: jnp.abs(x[0]))
    assert_agrees(summary, 2 * math.sqrt(3) / math.pi)


@pytest.mark.slow
def test_what_fit_knows_to_be_wrong_reaches_estimate():
    def log_density(x):  # its tails are heavier than any that fit has
        return -0.6 * jnp.log1p(x**2)

    with pytest.warns(UserWarning, match="hardly ever draws"):
        proposal = proposals.fit(KEY, log_density, 0, max_rounds=3)
    summary = uis.estimate(KEY, log_density, proposal, jnp.tanh, num_replicates=100)
    assert any("hardly ever draws" in warning for warning in summary.warnings)


TIMES, SEEN = np.array([0.5, 1, 2]), np.array([0.65, 0.33, 0.16])


def by_odeint(rate):
    times = jnp.array([0, *TIMES])
    return odeint(lambda u, t, r: -r * u, 1.0, times, rate, rtol=1e-6, atol=1e-6)[1:]


def by_diffrax(rate, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, r: -r * u),
        diffrax.Tsit5(),
        0,
        2,
        0.1,
        1.0,
        rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-6),
        **options,
    ).ys


def by_a_plain_loop(rate):
    """Halves the step until it is stable, and so has no reverse-mode derivative."""
    step = jax.lax.while_loop(lambda h: rate * h > 1e-4, lambda h: h / 2, 1.0)
    return jnp.exp(
        jax.lax.while_loop(lambda x: x > 0, jnp.negative, rate) * TIMES + 0 * step
    )


SOLVERS = {
    "odeint": by_odeint,
    "diffrax": by_diffrax,
    "diffrax, forward mode": lambda rate: by_diffrax(
        rate, adjoint=diffrax.ForwardMode()
    ),
    "while_loop": by_a_plain_loop,
}


def solve_the_decay(name):
    def log_density(x, solve=SOLVERS[name]):
        return -jnp.sum((solve(jnp.exp(x)) - SEEN) ** 2) / 0.02 - x**2 / 2

    grid = np.linspace(-6, 6, 4001)
    exact = jax.vmap(lambda x: log_density(x, lambda rate: jnp.exp(-rate * TIMES)))(
        grid
    )
    truth = np.average(grid, weights=np.exp(exact))
    assert round(truth, 3) == -0.016
    for start in (0.0, -3.0):
        mode = proposals.laplace(log_density, start).info.mode
        assert abs(mode - grid[np.argmax(exact)]) < 0.01
    fit_key, key = TEN_KEYS[0]
    proposal = proposals.fit(fit_key, log_density, 0.0)
    assert_agrees(uis.estimate(key, log_density, proposal), truth)
    print("solved")


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
@pytest.mark.ci_rows("while_loop")
def test_a_likelihood_through_a_solver(name, quick_children):
    # In a process of its own, so that a hang is a timeout and not a hung suite.
    code = f"from {__name__} import solve_the_decay; solve_the_decay({name!r})"
    assert "solved" in run_python("-c", code, timeout=300)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_wild_point_reaches_a_callback_on_ten_keys():
    seen = []

    def on_host(x):  # heavy-tailed in x[0], so that the proposal draws far out in both
        seen.append(np.abs(x[..., 1]).max())
        return -2 * np.log1p(x[..., 0] ** 2 / 3) - (x[..., 1] - 4) ** 2 / 2

    def log_density(x):
        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, result, x, vmap_method="expand_dims")

    with pytest.raises(TypeError, match=r"Use proposals\.fit"):
        proposals.laplace(log_density, [0, 0])
    for fit_key, key in TEN_KEYS:
        proposal = proposals.fit(fit_key, log_density, [0, 0])
        summary = uis.estimate(
            key, log_density, proposal, lambda x: x[1], num_particles=32
        )
        assert_agrees(summary, 4)
    assert max(seen) < 20
    proposals.fit(KEY, log_density, [0, 0], fence=False)
    assert max(seen) > 100


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fence_takes_in_the_mouth_of_a_funnel():
    def log_density(x):  # the density there is far below that in the neck
        return -(x[0] ** 2) / 8 - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2 - 2 * x[0]

    proposal = proposals.fit(KEY, log_density, jnp.zeros(5), fence=True, max_rounds=8)
    assert proposal.info.weights.mass_at_stake < 1e-4


def test_a_fence_that_cuts_off_mass_says_so(monkeypatch):
    monkeypatch.setattr(BoundingBox, "enclose", lambda *_: None)  # it stays at ± 3
    with pytest.warns(UserWarning, match=r"About 0.00\d .*fence=False"):
        proposals.fit(KEY, lambda x: -(x**2) / 2, 0, fence=True)


@pytest.mark.parametrize("outside", [-jnp.inf, jnp.nan])
@pytest.mark.slow
@pytest.mark.ci_rows("-inf")
def test_a_mode_on_the_edge_of_the_support_is_kept(outside):
    def half_normal(x):
        return jnp.where(x > 0, -(x**2) / 2, outside)

    with warnings.catch_warnings(action="ignore"):  # they return in the summary
        proposal = proposals.fit(KEY, half_normal, 1.0, on_nan="empty")
    (mode,) = proposal.info.modes
    assert 0 < mode.position < 0.01
    summary = uis.evidence(KEY, half_normal, proposal)
    warns = "NaN or +inf in a region" if math.isnan(outside) else None
    truth = math.log(math.pi / 2) / 2
    assert_agrees(summary, truth, warns)
    log_weights = uis.diagnostics.log_weights(KEY, half_normal, proposal)
    assert_biased(log_weights[log_weights > -np.inf], truth)
