"""`estimate`'s pilot speaks up where the answer is wrong, and only there."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats

import jaxuis as uis
from jaxuis import proposals
from jaxuis._inference.pilot import run_pilot
from problems.exact import banana
from problems.optional import lazy
from tests.support import (
    DISCRETE,
    EXPONENTIAL,
    KEY,
    PROPOSAL_MASSES,
    assert_agrees,
    assert_unbiased,
    slow_but,
    standard,
)

tfd = lazy("tensorflow_probability.substrates.jax.distributions")

TEN_KEYS = jax.random.split(KEY, 10)
WIDE = uis.proposals.normal(0.0, 2.0)


def normals(key, count, *shape):
    return jax.random.normal(key, (count, *shape))


def unit_vectors(key, count):
    draws = normals(key, count, 3)
    return draws / jnp.linalg.norm(draws, axis=1, keepdims=True)


def warnings_on_ten_keys(log_density, proposal, f=None, **options):
    if inspect.isfunction(proposal):  # from a library that few tests need
        proposal = proposal()
    return [
        " ".join(run_pilot(key, log_density, proposal, f, **options).warnings)
        for key in TEN_KEYS
    ]


UNMASKED = uis.Proposal(lambda key, n: jax.random.exponential(key, (n,)), jnp.negative)
DISAGREEING = {
    "variance for scale": (
        standard,
        uis.Proposal(WIDE.sample, lambda x: stats.norm.logpdf(x, scale=2.4)),
    ),
    "one coordinate of ten": (
        standard,
        uis.Proposal(
            lambda key, n: 1.2 * normals(key, n, 10) + 0.4 * (jnp.arange(10) == 3),
            lambda x: standard(x / 1.2),
        ),
    ),
    "no Jacobian": (
        EXPONENTIAL[0],
        uis.Proposal(
            lambda key, n: jnp.exp(WIDE.sample(key, n)),
            lambda x: WIDE.log_prob(jnp.log(x)),
        ),
    ),
    "an unmasked component": (standard, uis.proposals.mixture([UNMASKED, WIDE])),
    "an unnormalised component": (
        standard,
        uis.proposals.mixture([uis.Proposal(normals, standard), WIDE]),
    ),
    "half of the line": (standard, lambda: tfd.Exponential(0.5)),
    "wrong masses": (
        DISCRETE[0],
        uis.Proposal(DISCRETE[1].sample, lambda i: jnp.log(PROPOSAL_MASSES[::-1])[i]),
    ),
}


@pytest.mark.parametrize("name", slow_but(DISAGREEING, "variance for scale"))
@pytest.mark.ci_rows("no Jacobian")
def test_a_log_prob_that_disagrees_with_its_sample_is_caught(name):
    assert all(
        "is not the density" in text
        for text in warnings_on_ten_keys(*DISAGREEING[name])
    )


@pytest.mark.slow
def test_a_proposal_that_misses_part_of_the_support_is_caught():
    summary = uis.estimate(KEY, standard, dist.Uniform(-1.0, 3.0), num_replicates=100)
    assert "outside the proposal's support" in summary.warnings[0]


AGREEING = {
    "unnormalised": (standard, uis.Proposal(WIDE.sample, lambda x: 7 - x**2 / 8)),
    "unmasked where the target is zero": (EXPONENTIAL[0], UNMASKED),
    "masked": EXPONENTIAL,
    "discrete": DISCRETE,
    "counts as floats": (
        lambda n: stats.poisson.logpmf(n, 2.0),
        lambda: tfd.Poisson(3.0),
    ),
    "simplex": (lambda x: jnp.log(x).sum(), dist.Dirichlet(jnp.ones(3))),
    "sphere": (lambda x: x[0], uis.Proposal(unit_vectors, lambda x: 0.0)),
    "correlations": (lambda x: x[1, 0], dist.LKJCholesky(3)),
}


@pytest.mark.parametrize("name", slow_but(AGREEING, "unnormalised"))
@pytest.mark.ci_rows("masked", "discrete")
def test_a_sound_proposal_raises_no_alarm(name):
    assert warnings_on_ten_keys(*AGREEING[name]) == [""] * 10


@pytest.mark.slow
def test_every_coordinate_with_a_heavy_tail_is_named_though_the_weights_are_equal():
    cauchy = uis.proposals.student_t(jnp.zeros(2), df=1)

    def f(x):
        return {"x": x, "tame": jnp.tanh(x[0]), "rare": x[0] > 100, "root": x[1] ** 2}

    for text in warnings_on_ten_keys(cauchy.log_prob, cauchy, f):
        assert "heavy tail for root, x[0], x[1]." in text


@pytest.mark.slow
def test_light_tails_of_f_raise_no_alarm():
    def f(x):
        return x**4, jnp.exp(x), x > 3, x + 5 * (x > 2.5), 1e20 * x

    assert warnings_on_ten_keys(standard, uis.proposals.student_t(0.0), f) == [""] * 10


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_skewed_terms_of_a_fitted_banana_raise_no_alarm():
    problem = banana()
    proposal = proposals.fit(KEY, problem.log_density, problem.start)
    assert warnings_on_ten_keys(problem.log_density, proposal, problem.f) == [""] * 10


@pytest.mark.slow
def test_the_pilots_variances_are_those_of_the_theory():
    example = uis.examples.gamma()
    pilots = [run_pilot(key, *example[:2], None) for key in TEN_KEYS]
    found = [[p.target_variance[0], p.snis_variance[0]] for p in pilots]
    assert_unbiased(found, [2, example.snis_variance])


def test_a_complex_or_infinite_f_says_so():
    with pytest.raises(TypeError, match=r"z\.real, z\.imag"):
        uis.estimate(KEY, standard, WIDE, lambda x: jnp.exp(1j * x))
    with pytest.raises(ValueError, match="NONFINITE_VALUE"):
        uis.estimate(KEY, standard, WIDE, jnp.log)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_may_hold_keys_and_complex_numbers_and_f_half_precision():
    def sample(key, count):
        x = WIDE.sample(key, count)
        return {"z": x + 1j, "key": jax.random.split(jax.random.fold_in(key, 1), count)}

    proposal = uis.Proposal(sample, lambda p: WIDE.log_prob(p["z"].real))

    def f(p):
        return (p["z"].real + jax.random.normal(p["key"])).astype(jnp.bfloat16)

    assert_agrees(
        uis.estimate(KEY, lambda p: standard(p["z"].real - 1), proposal, f), 1
    )


def thin_banana(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 4) ** 2 / (2 * 0.1**2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_pilot_covers_rare_huge_weights_or_else_takes_larger_blocks():
    law = uis.proposals.student_t(jnp.zeros(2), covariance=np.diag([1, 0.2]), df=6)
    problem = thin_banana, law, lambda x: x[1]
    mended = uis.estimate(KEY, *problem)
    assert_agrees(mended, 1 / 4)
    as_it_is = uis.estimate(KEY, *problem, quasi_random=False)
    assert mended.weights.tail_share < as_it_is.weights.tail_share / 2
    assert mended.num_particles < as_it_is.num_particles


@pytest.mark.parametrize(("size", "offset"), [(1, 0.92), (3, -0.2), (20, 40)])
@pytest.mark.slow
@pytest.mark.ci_rows("1-0.92")
def test_a_log_prob_that_is_not_normalised_is_caught(size, offset):
    law = proposals.student_t(jnp.zeros(size))
    careless = uis.Proposal(
        lambda *a: law.sample(*a), lambda x: law.log_prob(x) + offset
    )
    for text in warnings_on_ten_keys(standard, careless, needs_normalised=True):
        assert float(text.split("about ")[1].split()[0]) == pytest.approx(offset, 0.1)
    assert "not normalised" in uis.evidence(KEY, standard, careless).warnings[0]


NORMALISED = {
    **{name: AGREEING[name] for name in AGREEING if name != "unnormalised"},
    "foreign": (standard, dist.StudentT(2.0, jnp.zeros(3)).to_event()),
    "a box": (lambda x: jnp.log(x > 0) + jnp.log(x < 1), dist.Uniform()),
}


@pytest.mark.parametrize("name", NORMALISED)
@pytest.mark.slow
@pytest.mark.ci_rows("a box")
def test_a_normalised_log_prob_raises_no_alarm(name):
    assert warnings_on_ten_keys(*NORMALISED[name], needs_normalised=True) == [""] * 10


@pytest.mark.slow
def test_a_ready_sample_does_not_vouch_for_another_log_prob():
    careless = uis.Proposal(proposals.normal(0.0, 2.0).sample, lambda x: -(x**2) / 8)
    assert "not normalised" in uis.evidence(KEY, standard, careless).warnings[0]
