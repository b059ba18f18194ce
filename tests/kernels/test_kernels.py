"""PIMH, its coupling and the lagged chains, against exact finite-state answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis import diagnostics
from tests.support import (
    DISCRETE,
    EXPONENTIAL,
    HOLES,
    HOLES_MEAN,
    KEY,
    PROPOSAL_MASSES,
    TARGET_MASSES,
    TOLERANCE,
    assert_biased,
    assert_unbiased,
    run,
)

WEIGHTS = TARGET_MASSES / PROPOSAL_MASSES
MOVES = PROPOSAL_MASSES * np.minimum(1, WEIGHTS / WEIGHTS[:, None])
REJECTION = 1 - MOVES.sum(axis=1)
TRANSITION = MOVES + np.diag(REJECTION)


def power(t):
    return np.linalg.matrix_power(TRANSITION, t)


def path(kernel, state, key, length):
    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state

    return jax.lax.scan(step, state, jax.random.split(key, length))[1]


def one_hot(state):
    return state == jnp.arange(5)


def test_imh_follows_its_transition_matrix():
    kernel = uis.pimh(*DISCRETE, one_hot)
    start = kernel.init(particles=[1])
    paths = uis.replicate(lambda key: path(kernel, start, key, 3).value, KEY, 50_000)
    assert_unbiased(paths, [power(t)[1] for t in (1, 2, 3)])


def test_pimh_converges_despite_empty_blocks():
    kernel = uis.pimh(*HOLES, num_particles=3)

    def chain(key):
        start_key, key = jax.random.split(key)
        return path(kernel, kernel.init(start_key), key, 60).value

    paths = uis.replicate(chain, KEY, 30_000)
    assert_unbiased(paths[:, -1], HOLES_MEAN)
    assert_biased(paths[:, 0], HOLES_MEAN)


@pytest.mark.parametrize(("x", "y"), [(4, 0), (1, 3)])
def test_the_coupling_is_maximal_at_all_times(x, y):
    times = np.arange(1, 7)
    distances = [np.abs(power(t)[x] - power(t)[y]).sum() / 2 for t in times]
    np.testing.assert_allclose(max(REJECTION[[x, y]]) ** times, distances)

    kernel = uis.coupled(*DISCRETE)
    start = kernel.init(particles=(jnp.array([x]), jnp.array([y])))
    paths = uis.replicate(lambda key: path(kernel, start, key, 6), KEY, 50_000)
    assert_unbiased(~paths.has_met, distances)
    np.testing.assert_array_equal(paths.has_met, paths.x.value == paths.y.value)


def test_coupled_chains_start_apart_or_say_what_they_need():
    kernel = uis.coupled(*EXPONENTIAL, num_particles=2)
    state = kernel.init(KEY)
    assert state.x.value != state.y.value and not state.has_met
    with pytest.raises(TypeError, match="either a key or particles"):
        kernel.init()
    with pytest.raises(ValueError, match=r"expected shape \(2,\)"):
        kernel.init(particles=(jnp.ones(3), jnp.ones(3)))


def test_the_bound_is_its_exact_value_and_lies_above_the_distance():
    times = diagnostics.meeting_times(KEY, *DISCRETE, num_replicates=200_000)
    steps = np.arange(12)
    bound, error = diagnostics.tv_upper_bound(times, steps)
    # After a first rejection from x, the wait is geometric with parameter 1 - r(x).
    exact = [PROPOSAL_MASSES @ (REJECTION ** (t + 1) / (1 - REJECTION)) for t in steps]
    np.testing.assert_array_less(np.abs(bound - exact), TOLERANCE * error)
    distances = [
        np.abs(PROPOSAL_MASSES @ power(t) - TARGET_MASSES).sum() / 2 for t in steps
    ]
    np.testing.assert_array_less(distances, bound)

    burn_in = diagnostics.burn_in(times, 0.01)
    assert np.abs(PROPOSAL_MASSES @ power(burn_in) - TARGET_MASSES).sum() / 2 < 0.01


def test_swapping_the_starting_blocks_doubles_the_survival():
    lagged = run(uis.lagged_chains, 100_000, *DISCRETE).meeting_time
    swapped = run(uis.coupling_uis, 100_000, *DISCRETE, num_particles=1).meeting_time
    steps = np.arange(1, 5)
    exact = PROPOSAL_MASSES @ REJECTION[:, None] ** steps
    assert_unbiased(lagged[:, None] > steps, exact)
    assert_unbiased(swapped[:, None] > steps, 2 * exact)


def test_rejection_probability():
    def at(state):
        return diagnostics.rejection_probability(KEY, *DISCRETE, state)

    value, error = jax.jit(jax.vmap(at))(jnp.arange(5))
    np.testing.assert_array_less(np.abs(value - REJECTION), TOLERANCE * error + 1e-7)


def test_ergodic_average_has_the_exact_finite_time_mean():
    batch = run(uis.imh, 100_000, *DISCRETE, one_hot, num_steps=9)
    assert_unbiased(
        batch.value, np.mean([PROPOSAL_MASSES @ power(t) for t in range(4, 10)], axis=0)
    )
    assert_biased(batch.value, TARGET_MASSES)
    assert (batch.cost == 10).all()
    with pytest.raises(ValueError, match="less than num_steps"):
        uis.imh(KEY, *DISCRETE, num_steps=5, burn_in=5)


@given(st.lists(st.integers(1, 40), min_size=2, max_size=30), st.floats(0.011, 0.9))
def test_bound_and_burn_in_follow_their_definitions(times, distance):
    steps = np.arange(42)
    excess = np.maximum(0, np.array(times)[:, None] - 1 - steps)
    bound, error = diagnostics.tv_upper_bound(times, steps)
    np.testing.assert_allclose(bound, excess.mean(axis=0))
    np.testing.assert_allclose(
        error, excess.std(axis=0, ddof=1) / len(times) ** 0.5, atol=1e-6
    )
    found = diagnostics.burn_in(times, distance)
    assert bound[found] <= distance + 1e-12
    assert found == 0 or bound[found - 1] > distance - 1e-12


def test_bound_and_burn_in_work_under_jit_and_pass_failures_on():
    @jax.jit
    def both(times):
        return diagnostics.tv_upper_bound(times, 1).value, diagnostics.burn_in(
            times, 0.3
        )

    assert both(jnp.array([1.0, 1, 2, 4])) == (0.5, 2)
    assert np.isnan(both(jnp.array([1.0, jnp.nan, 2, 4]))).all()
    with pytest.raises(ValueError, match="MAX_STEPS"):
        diagnostics.meeting_times(KEY, *DISCRETE, max_steps=2)
