"""What the search and the checks must find, in every call that checks its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxuis as uis
from tests.support import KEY, TOLERANCE, assert_agrees

pytestmark = [pytest.mark.slow, pytest.mark.heavy, pytest.mark.exhaustive]


def on_ten_keys(log_likelihood, data, start, f=None):
    for seed in range(10):
        key = jax.random.key(seed)
        yield uis.estimate_each(key, lambda x: 0.0, log_likelihood, data, start, f)


def assert_right(found, truth):
    z = (found.mean - truth) / found.standard_error
    assert found.is_reliable.mean() > 0.95, found
    assert np.abs(z[found.is_reliable]).max() < TOLERANCE


def two_modes(x, row):
    centre, scale = row
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, centre, scale).sum())


def test_a_narrow_mode_is_found_in_every_direction_of_a_plane():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    centres = 10 * np.c_[np.cos(angles), np.sin(angles)]
    for found in on_ten_keys(two_modes, (centres, np.full(100, 0.1)), np.zeros(2)):
        assert_right(found, centres / 2)


def test_a_mode_a_thousand_widths_away_is_found_on_a_line():
    centres = np.outer([-1, 1], np.linspace(900, 1100, 10)).reshape(-1, 1)
    for found in on_ten_keys(two_modes, (centres, np.ones(20)), np.zeros(1)):
        assert_right(found, centres / 2)


def test_a_light_mode_counts_if_it_is_far_enough_to_move_the_mean():
    def log_likelihood(x, centre):
        return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, centre) - 13)

    centres = np.linspace(900, 1100, 20)
    for found in on_ten_keys(log_likelihood, centres, 0.0):
        assert_right(found, centres / (1 + np.exp(13)))


def test_a_kinked_valley_far_from_the_start_is_not_called_improper():
    def log_likelihood(x, level):
        return -jnp.abs(x[0] + x[1] - level) - 30 * jnp.abs(x[0] - 2 * x[1])

    levels = np.linspace(270, 330, 4)
    found = uis.estimate_each(
        KEY, lambda x: 0.0, log_likelihood, levels, np.ones(2) / 2
    )
    assert "improper" not in found.reasons


def test_a_mean_that_does_not_exist_is_flagged():
    def log_likelihood(x, level):
        return norm.logpdf(x, level)

    for found in on_ten_keys(log_likelihood, np.zeros(50), 0.0, lambda x: 1 / x):
        assert not found.is_reliable.any()


def test_a_spike_at_an_edge_and_a_huge_scale_are_not_called_improper():
    def beta(x, _):
        inside = -0.1 * jnp.log(x) + 4 * jnp.log1p(-x)
        return jnp.where((x > 0) & (x < 1), inside, -jnp.inf)

    def log_likelihood(x, kind):
        return jax.lax.switch(
            kind, [beta, lambda x, _: norm.logpdf(x, 1e12, 1e11)], x, 0
        )

    kinds = np.arange(10) % 2
    for found in on_ten_keys(log_likelihood, kinds, 0.5):
        assert_right(found, np.where(kinds, 1e12, 0.9 / 5.9))


def after_laplace(key, log_density, start, *f):
    proposal = uis.proposals.laplace(log_density, start)
    return (uis.estimate if f else uis.evidence)(key, log_density, proposal, *f)


@pytest.mark.parametrize(
    ("centre", "scale"), [(np.array([-6.0, 8.0]), 0.1), (np.array([1000.0]), 1.0)]
)
def test_evidence_and_fit_find_the_same_modes_on_ten_keys(centre, scale):
    def log_density(x):
        return two_modes(x, (centre, scale))

    for key in jax.random.split(KEY, 10):
        assert_agrees(after_laplace(key, log_density, 0 * centre), np.log(2))
    assert len(uis.proposals.fit(KEY, log_density, 0 * centre).info.modes) == 2


def test_estimate_flags_a_mean_that_does_not_exist_on_ten_keys():
    for key in jax.random.split(KEY, 10):
        found = after_laplace(key, norm.logpdf, 0.0, lambda x: 1 / x)
        assert "check that the mean exists" in found.warnings[0]


def contaminated(log_height, scale):
    """A normal with a low, wide shoulder along its first axis; flat if infinite."""

    def log_density(x):
        shoulder = log_height - (x[0] / scale) ** 2 / 2
        return jnp.logaddexp(-(x[0] ** 2) / 2, shoulder) - x[1] ** 2 / 2

    return log_density


def test_estimate_and_fit_flag_a_target_with_a_floor():
    log_density, start = contaminated(-14, np.inf), jnp.zeros(2)
    for f in [(), (lambda x: x[1],)]:
        assert "improper" in after_laplace(KEY, log_density, start, *f).warnings[0]
    with pytest.warns(UserWarning, match="improper"):
        proposal = uis.proposals.fit(KEY, log_density, start)
    assert "improper" in uis.estimate(KEY, log_density, proposal).warnings[0]


def test_a_tail_beyond_the_draws_is_flagged_only_where_it_moves_a_mean_on_ten_keys():
    def f(x):
        return {"far": x[0] ** 2, "near": x[1] ** 2}

    # The shoulder has 8e-5 of the mass, and adds 0.83 to the first mean.
    log_density = contaminated(-14, 100)
    for key in jax.random.split(KEY, 10):
        found = after_laplace(key, log_density, jnp.zeros(2), f)
        assert "far tail" in found.warnings[0] and "near" not in found.warnings[0]
    wide = uis.proposals.mixture(
        [uis.proposals.student_t(jnp.zeros(2), jnp.array([s, 1.0])) for s in (1, 100)]
    )
    found = uis.estimate(KEY, log_density, wide, f)
    share = 1 / (1 + np.exp(14) / 100)
    error = found.mean["far"] - (1 - share + share * 100**2)
    assert abs(error) < TOLERANCE * found.standard_error["far"] and not found.warnings


def test_evidence_flags_mass_beyond_the_draws_on_ten_keys():
    def log_density(x):  # a hundredth of the mass is spread over a wide disc
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 0, 500).sum() - 4.6)

    for key in jax.random.split(KEY, 10):
        assert after_laplace(key, log_density, jnp.zeros(2)).warnings


def with_a_loop(log_likelihood):
    """The same density, through a `while_loop` that takes no time."""

    def looped(x, row):
        first = 0, 0 * x
        step = lambda state: (state[0] + 1, state[1] + x)  # noqa: E731
        return log_likelihood(
            jax.lax.while_loop(lambda s: s[0] < 1, step, first)[1], row
        )

    return looped


def test_a_loop_hides_no_far_mode_once_the_fence_is_off():
    centres = np.linspace(900, 1100, 4)[:, None]
    given = lambda x: 0.0, with_a_loop(two_modes), (centres, np.ones(4)), np.zeros(1)
    assert_right(uis.estimate_each(KEY, *given, fence=False), centres / 2)


def test_an_improper_posterior_is_flagged_behind_a_fence_too():
    def log_likelihood(x, kind):
        shapes = jax.nn.log_sigmoid(x), 0 * x, -jnp.log1p(x**2) / 4, x
        return jnp.stack(shapes)[kind]

    given = lambda x: 0.0, with_a_loop(log_likelihood), np.arange(4), 0.0
    for key in jax.random.split(KEY, 10):
        assert not uis.evidence_each(key, *given).is_reliable.any()


def test_kinks_in_several_dimensions_are_no_ridge():
    def log_likelihood(x, matrix):
        return -jnp.abs(matrix @ (x - 2)).sum()

    matrices = np.eye(3) + np.random.default_rng(0).normal(0, 0.3, (40, 3, 3))
    matrices[0] = np.eye(3)
    for found in on_ten_keys(log_likelihood, matrices, np.zeros(3)):
        assert "improper" not in found.reasons
        assert_right(found, 2)


def test_a_ridge_in_any_direction_is_improper():
    def log_likelihood(x, row):
        direction, power = row
        return -((1e-12 + (direction @ x - 1) ** 2) ** (power / 2))

    data = np.random.default_rng(0).normal(size=(40, 3)), 1.0 + np.arange(40) % 2
    found = uis.evidence_each(KEY, lambda x: 0.0, log_likelihood, data, np.zeros(3))
    assert not found.is_reliable.any() and np.mean(found.reasons == "improper") > 0.9
