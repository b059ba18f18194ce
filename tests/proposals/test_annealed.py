"""`proposals.annealed`: properly weighted whatever its tuning, and far-reaching."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxuis as uis
from jaxuis import proposals
from jaxuis._blocks.caveats import caveats_of
from problems import hard_targets
from tests.support import (
    DISCRETE,
    KEY,
    assert_agrees,
    assert_biased,
    assert_log_evidence,
    assert_unbiased,
    modules_named,
    run,
)

pytestmark = pytest.mark.slow
TUNE_KEY = jax.random.key(1)
START = {"x": np.zeros(2)}


def log_gammas(p, shape=3.0):
    return jnp.sum(shape * p["x"] - jnp.exp(p["x"]))


@pytest.fixture(scope="module")
def hasty():
    """With so few stages that plain averages are clearly biased."""
    start = proposals.student_t(START, 2.0)
    return proposals.annealed(TUNE_KEY, log_gammas, start, max_stages=3, refit=False)


def test_means_and_log_z_are_unbiased_after_a_pickle(hasty):
    assert (hasty.info.num_stages, hasty.cost, hasty.info.is_refitted) == (3, 13, False)
    assert modules_named(pickle.dumps(hasty)) == {"jaxuis._stored"}
    problem = log_gammas, pickle.loads(pickle.dumps(hasty))
    assert_log_evidence(problem, 2 * math.log(2), 20_000)
    means = run(uis.coupling_uis, 20_000, *problem, num_particles=2).value
    assert_unbiased(means["x"], special.digamma(3))
    assert_biased(
        run(uis.snis, 20_000, *problem, num_particles=2).value["x"], special.digamma(3)
    )


@pytest.mark.exhaustive
def test_the_gradient_is_unbiased_for_a_density_that_it_was_not_tuned_on(hasty):
    def slope(key, sampler):
        def log_z(shape):
            return uis.log_normalizer(
                key, lambda p: log_gammas(p, shape), sampler, num_particles=2
            ).value

        return jax.grad(log_z)(4.0)

    def plain(key):
        problem = lambda p: log_gammas(p, 4.0), hasty, lambda p: p["x"].sum()
        return uis.snis(key, *problem, num_particles=2).value

    truth = 2 * special.digamma(4)
    assert_unbiased(uis.replicate(slope, KEY, 20_000, args=(hasty,)), truth)
    assert_biased(run(plain, 20_000), truth)
    with pytest.raises(NotImplementedError, match=r"proposals\.annealed"):
        jax.grad(lambda a: hasty.draw(KEY, lambda p: log_gammas(p, a), 2)[1].sum())(4.0)


@pytest.mark.exhaustive
def test_a_start_that_no_refit_betters_is_kept():
    exact = proposals.normal(np.zeros(2))
    sampler = proposals.annealed(TUNE_KEY, lambda x: -x @ x / 2, exact)
    assert not sampler.info.is_refitted


def test_it_lowers_for_a_gpu(hasty):
    def one(key):
        return uis.log_normalizer(key, log_gammas, hasty, num_particles=2)

    traced = jax.jit(jax.vmap(one)).trace(jax.random.split(TUNE_KEY, 8))
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.exhaustive
def test_a_prior_with_bounds_is_kept_as_the_start_on_ten_keys(x64):
    def log_density(x):  # it has no meaning below zero
        return 19 * jnp.log(x) - 4 * x

    for key in jax.random.split(TUNE_KEY, 10):
        sampler = proposals.annealed(key, log_density, dist.Exponential(1.0))
        assert sampler.info.weights.ess_fraction > 0.7
        assert not sampler.info.is_refitted
    assert_agrees(
        uis.evidence(KEY, log_density, sampler), math.lgamma(20) - 20 * math.log(4)
    )


@pytest.mark.parametrize("name", ["funnel", "skewed"])
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_it_reaches_targets_where_plain_weights_fail(name):
    log_density, start, log_z, _ = getattr(hard_targets, name)()
    first = proposals.normal(start)
    plain = uis.importance_block(log_density, first, num_particles=1000)
    assert_biased(run(plain, 100).log_z, log_z)
    sampler = proposals.annealed(TUNE_KEY, log_density, first)
    summary = uis.evidence(KEY, log_density, sampler, tolerance=0.05)
    # The funnel's neck gives a few runs in 10⁵ a weight of 20 or so. A summary that
    # meets one rightly says so, and which do depends on rounding, and so on the cores.
    has_met_one = name == "funnel" and bool(summary.warnings)
    assert_agrees(summary, log_z, "One or two replicates" if has_met_one else None)
    assert summary.standard_error < 0.05


@pytest.mark.parametrize(
    ("centre", "scale"), [(3, 0.5), (-3, 0.05)], ids=["apart", "spike"]
)
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_a_mode_that_tempering_empties_is_reached(centre, scale):
    log_density, start, log_z, _ = hard_targets.wide_and_narrow(20, centre, scale)
    prior, sizes = proposals.normal(start, 5.0), {"num_particles": 4}
    sampler = proposals.annealed(TUNE_KEY, log_density, prior)
    assert sampler.info.num_stages <= 128  # wrong shares would use up max_stages
    summary = uis.evidence(KEY, log_density, sampler, num_replicates=256, **sizes)
    assert_agrees(summary, log_z)
    blind = proposals.annealed(TUNE_KEY, log_density, prior, search_modes=False)
    assert_biased(
        run(uis.log_normalizer, 256, log_density, blind, **sizes).value, log_z
    )


def test_a_missed_mode_is_named_where_the_start_must_be_kept():
    log_density = hard_targets.wide_and_narrow().log_density
    at_one_mode = proposals.normal(jnp.full(4, -3.0))
    with pytest.warns(UserWarning, match=r"mode at \[3\. .* About (69|70)\.\d+% of"):
        proposals.annealed(TUNE_KEY, log_density, at_one_mode, refit=False)


@pytest.mark.exhaustive
def test_a_lone_mode_that_holds_little_mass_is_not_named_on_ten_keys():
    """A non-centred model's mode is so far from its mass that runs seldom end there."""
    y, prior = np.linspace(-2, 2, 8), proposals.normal(np.zeros(9), np.r_[2, [1] * 8])

    def log_density(x):
        return prior.log_prob(x) - jnp.sum((y - jnp.exp(x[0]) * x[1:]) ** 2) / 2

    for key in jax.random.split(TUNE_KEY, 10):
        sampler = proposals.annealed(key, log_density, prior, refit=False)
        assert not caveats_of(sampler).warnings


@pytest.mark.exhaustive
def test_what_the_tuning_finds_wrong_reaches_evidence():
    def log_density(x):
        return jnp.where(x > 9, jnp.nan, -((x - 8) ** 2) / 2)

    with pytest.warns(UserWarning) as caught:
        sampler = proposals.annealed(
            TUNE_KEY, log_density, proposals.normal(0.0), max_stages=2
        )
    texts = [str(warning.message) for warning in caught]
    assert "leaves that region out" in texts[0] and "Raise max_stages" in texts[1]
    summary = uis.evidence(
        KEY, log_density, sampler, num_particles=2, num_replicates=30
    )
    assert set(texts) <= set(summary.warnings)


def test_a_trial_in_which_no_run_has_weight_warns():
    def log_density(x):
        return jnp.where(x > 3.4, -(x**2) / 2, -jnp.inf)

    with pytest.warns(UserWarning, match="still uneven"):
        sampler = proposals.annealed(
            jax.random.key(0),
            log_density,
            proposals.normal(0.0),
            max_stages=4,
            refit=False,
        )
    assert sampler.info.weights.zero_fraction == 1


def test_it_says_when_it_cannot_run(hasty):
    start = proposals.normal(0.0)

    def on_host(x):
        return jax.pure_callback(np.negative, x, x**2, vmap_method="expand_dims")

    with pytest.raises(TypeError, match="must be real"):
        proposals.annealed(KEY, *DISCRETE)
    with pytest.raises(TypeError, match="independent particles"):
        proposals.annealed(KEY, log_gammas, hasty)
    with pytest.raises(TypeError, match=r"needs jax\.grad"):
        proposals.annealed(KEY, on_host, start)
    with pytest.raises(TypeError, match="Tune it outside"):
        jax.jit(lambda key: proposals.annealed(key, jnp.negative, start))(KEY)
    with pytest.raises(ValueError, match="INVALID_WEIGHT"):
        proposals.annealed(KEY, jnp.log, start)


def test_annealed_block_moves_particles_whose_first_weight_underflows():
    def log_density(x):  # at most draws of the proposal, float32 gives it no weight
        return -200 * x @ x

    block = uis.annealed_block(
        log_density, proposals.normal(jnp.zeros(2), 3.0), schedule=32
    )
    log_z = run(block, 20_000).log_z
    assert_unbiased(np.exp(log_z), math.pi / 200)
    assert_biased(log_z, math.log(math.pi / 200))


@pytest.mark.parametrize("outside", [-jnp.inf, -1e10])
@pytest.mark.exhaustive
def test_runs_that_start_outside_the_support_buy_no_more_stages(outside):
    def log_density(x):
        return jnp.where(x > 0, -(x**2) / 2, outside)

    start = proposals.normal(0.0)
    sampler = proposals.annealed(TUNE_KEY, log_density, start, refit=False)
    assert sampler.info.weights.ess_fraction < 0.6 and sampler.info.num_stages < 100
    truth = math.log(math.pi / 2) / 2
    assert_agrees(uis.evidence(KEY, log_density, sampler), truth)
    block = uis.importance_block(log_density, sampler, num_particles=2)
    z = np.exp(run(block, 4000).log_z)
    assert_biased(z[z > 0], math.exp(truth))  # as if those runs had not been made
