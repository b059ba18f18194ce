"""`fit` on several modes and in many dimensions."""

import pickle
import warnings
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

import jaxuis as uis
from jaxuis import proposals
from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.weights import largest_weight
from jaxuis.diagnostics import check_weights, log_weights
from jaxuis.proposals._adaptive import mixtures, pmc, verdict
from jaxuis.proposals._adaptive.necks import has_hidden_mass
from jaxuis.proposals._adaptive.target import Target
from problems import folds, hard_targets
from tests.support import KEY, TOLERANCE, assert_agrees

TEN_KEYS = [jax.random.split(key, 3) for key in jax.random.split(jax.random.key(0), 10)]


def errors(summary, truth):
    return np.abs(summary.mean - truth) / summary.standard_error


@pytest.mark.parametrize(
    ("name", "num_modes"), [("two_modes", 2), ("switching_labels", 6)]
)
@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_mode_is_found_on_ten_keys(name, num_modes):
    target = getattr(hard_targets, name)()
    fits = [
        proposals.fit(keys[0], target.log_density, target.start) for keys in TEN_KEYS
    ]
    for proposal in fits:
        assert len(proposal.info.modes) == num_modes
        assert proposal.info.weights.ess_fraction > 0.5
    _, mean_key, key = TEN_KEYS[0]
    means = uis.estimate(mean_key, target.log_density, fits[0])
    assert not means.warnings and errors(means, target.mean).max() < TOLERANCE
    assert_agrees(uis.evidence(key, target.log_density, fits[0]), target.log_z)


@pytest.mark.slow
def test_without_the_search_only_the_users_starts_find_the_second_mode():
    log_density, start, log_z, _ = hard_targets.two_modes()
    blind = proposals.fit(KEY, log_density, start, search_modes=False)
    assert len(blind.info.modes) == 1
    assert np.exp(log_weights(KEY, log_density, blind)).mean() < 0.9

    told = proposals.fit(KEY, log_density, start, fence=True, other_starts=[-start])
    assert_agrees(uis.evidence(KEY, log_density, told), log_z)
    heavy, light = pickle.loads(pickle.dumps(told)).info.modes
    np.testing.assert_allclose([heavy.position, -light.position], -3, atol=1e-3)
    assert (heavy.share, light.share) == pytest.approx((0.7, 0.3), abs=0.01)
    assert "2 modes" in str(told.info.weights)
    assert "share of the mass: 0.7, 0.3\n" in str(told.info)
    with pytest.raises(ValueError, match="list of positions"):
        proposals.fit(KEY, log_density, start, other_starts=-start)


def normals(shares, centres, scales):
    def log_density(x):
        logs = [
            jax.scipy.stats.norm.logpdf(x, *part).sum()
            for part in zip(centres, scales, strict=True)
        ]
        return jax.nn.logsumexp(jnp.log(jnp.array(shares)) + jnp.array(logs))

    return log_density, np.array(shares) @ np.array(centres)


RELATIVES = {
    "a light mode far away": normals(
        [0.9999, 0.0001], [np.zeros(2), np.full(2, 60)], [1, 1]
    ),
    "unlike widths": normals(
        [0.5, 0.5], [np.full(3, 4), np.array([-9, 2, 1])], [0.3, 1]
    ),
    "thirty dimensions": normals(
        [0.6, 0.4], [np.full(30, 2), np.full(30, -1)], [0.4, 0.4]
    ),
    "large units": normals([0.5, 0.5], [np.zeros(2), np.array([3e4, 1e4])], [1e3, 1e3]),
    "small units": normals([0.5, 0.5], [np.zeros(2), np.array([3, 1])], [1e-3, 1e-3]),
}


@pytest.mark.parametrize("name", RELATIVES)
@pytest.mark.slow
@pytest.mark.ci_rows("unlike widths")
def test_other_pairs_of_modes(name):
    log_density, mean = RELATIVES[name]
    proposal = proposals.fit(KEY, log_density, np.ones(len(mean)))
    assert len(proposal.info.modes) == 2
    summary = uis.estimate(
        KEY, log_density, proposal, lambda x: x[0], quasi_random=False
    )
    assert_agrees(summary, mean[0])


@pytest.mark.slow
def test_a_mirror_image_is_found_beyond_the_reach_of_random_starts():
    centre = np.full(30, 30.0)
    log_density, _ = normals([0.5, 0.5], [centre, -centre], [0.3, 0.3])
    assert len(proposals.fit(KEY, log_density, centre).info.modes) == 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_light_mode_stays_covered_while_a_curved_one_is_fitted_on_ten_keys():
    far, normal = np.array([60.0, -60.0]), jax.scipy.stats.norm.logpdf

    def log_density(x):  # normalised, so that the mean weight is 1
        banana = normal(x[0]) + normal(x[1], x[0] ** 2, 0.2)
        return jnp.logaddexp(banana, np.log(1e-4) + normal(x, far, 0.01).sum())

    for key, *_ in TEN_KEYS:
        proposal = proposals.fit(key, log_density, np.ones(2), other_starts=[far])
        assert log_density(far) < proposal.log_prob(far)


@pytest.mark.slow
def test_more_modes_than_the_search_can_find_get_a_warning():
    def log_density(x):  # 4,096 of them
        return -jnp.sum((x**2 - 9) ** 2)

    with pytest.warns(UserWarning) as caught:
        proposals.fit(KEY, log_density, jnp.ones(12), max_rounds=1, num_draws=4000)
    assert any("still finding new modes" in str(w.message) for w in caught)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_tails_suit_a_hundred_dimensions():
    log_density, start, *_ = hard_targets.correlated_normal(100)

    def share(proposal):
        return check_weights(log_weights(KEY, log_density, proposal)).ess_fraction

    assert share(proposals.laplace(log_density, start)) > 0.7
    assert share(proposals.laplace(log_density, start, df=10)) < 0.45
    assert share(proposals.fit(KEY, log_density, start)) > 0.6


@pytest.mark.heavy
@pytest.mark.slow
def test_fit_shows_its_rounds_and_gives_up_early_with_advice(capsys):
    log_density, start, *_ = hard_targets.gaussian_process()
    with pytest.warns(UserWarning, match=r"gave up.*proposals\.annealed"):
        proposal = proposals.fit(
            KEY, log_density, start, num_draws=4000, search_modes=False, progress=True
        )
    assert proposal.info.num_rounds < 15
    assert "effective sample size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("sizes", "expected_rounds"),
    [([1, 1, 2, 2, 4, 4, 8, 8, 16], 10), ([1] * 9, 7), ([1, 2] * 4 + [1], 8)],
    ids=["growing", "stuck", "splitting and merging"],
)
def test_a_hopeless_fit_goes_on_only_while_it_grows(
    sizes, expected_rounds, monkeypatch
):
    """Nine rounds with one dominant weight, as on a curved target; then a good one."""
    one = mixtures.single(np.zeros(1), np.eye(1), 10)
    even, uneven = np.zeros(1000), np.r_[20.0, np.zeros(999)]
    rounds = [
        (pmc.Candidate(mixtures.blend([(1, one)] * size), one), weights, True)
        for size, weights in zip([*sizes, 16], [uneven] * 9 + [even], strict=True)
    ]
    monkeypatch.setattr(pmc, "_candidates", lambda *_: rounds)
    _, num_rounds = pmc.adapt(Mock(), one, None, 50, 32, Mock())
    assert num_rounds == expected_rounds


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rare_huge_weights_are_cured_with_few_components_on_ten_keys():
    schools, sizes = folds.eight_schools(), []
    for fit_key, key, _ in TEN_KEYS:
        proposal = proposals.fit(fit_key, schools.log_density, schools.start)
        if (size := proposal.sample.args[0].num_components) > 24:  # a round adds 24
            sizes.append(size)
            fresh = log_weights(key, schools.log_density, proposal, 65_536)
            assert largest_weight(np.asarray(fresh)) < 50
    assert len(sizes) >= 3 and np.median(sizes) < 60  # each one slows every draw


@pytest.mark.parametrize(("neck", "is_hidden"), [(-0.5, True), (-12, False)])
@pytest.mark.slow
def test_a_neck_is_found_only_if_it_holds_mass(neck, is_hidden):
    """The proposal follows the funnel down to `neck`. Below -0.5 lies 43% of it."""
    log_density, start, *_ = hard_targets.funnel()

    def slice_at(v):
        scales = np.array([0.5, *np.full(9, np.exp(v / 2))])
        return mixtures.single(v * np.eye(10)[0], np.diag(scales), 30)

    parts = [
        (stats.norm.pdf(v, 0, 3), slice_at(v)) for v in np.arange(neck + 1, 12, 0.5)
    ]
    for seed in range(10 if is_hidden else 2):  # a full search is slower
        target = Target(log_density, jnp.array(start), default_rng(seed), 16_384)
        draws = target.draw(mixtures.blend(parts))
        assert has_hidden_mass(target, draws, 2e-3) == is_hidden


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_that_misses_a_funnels_neck_warns_on_ten_keys():
    log_density, start, *_ = hard_targets.funnel()
    with warnings.catch_warnings(action="ignore"):  # they return in the summary
        fits = [proposals.fit(key, log_density, start) for key, *_ in TEN_KEYS]
    assert all(caveats_of(fit).warnings for fit in fits)


@pytest.mark.heavy
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_missed_neck_is_named_where_the_weights_look_sound(monkeypatch):
    """Few keys give such weights, so here the verdict is shown even ones."""
    log_density, start, *_ = hard_targets.funnel()
    even = check_weights(default_rng(0).uniform(size=1000))
    with monkeypatch.context() as patch, pytest.warns(match="neck of a funnel"):
        patch.setattr(verdict, "check_weights", lambda _: even)
        looks_sound = proposals.fit(TEN_KEYS[0][0], log_density, start)
    sizes = {"num_replicates": 64, "num_particles": 32}
    summary = uis.evidence(KEY, log_density, looks_sound, **sizes)
    assert any("neck of a funnel" in text for text in summary.warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_start_at_a_mode_with_no_mass_does_no_harm():
    def log_density(x):
        return jnp.logaddexp(-(x**2) / 2, -5000 - (x - 500) ** 2 / 2)

    options = {"other_starts": [500.0], "search_modes": False}
    (mode,) = proposals.fit(KEY, log_density, 0.0, **options).info.modes
    assert abs(mode.position) < 0.01
