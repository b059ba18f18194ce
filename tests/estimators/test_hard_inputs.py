"""Inputs that break libraries of this kind, against every estimator they can reach."""

import contextlib
import functools
import gc

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis import Status
from jaxuis._blocks import weights
from tests.support import (
    EXPONENTIAL,
    KEY,
    assert_biased,
    assert_unbiased,
    run,
    slow_but,
)


def signed(key, log_density, proposal, f, **options):
    return uis.signed_sample(key, log_density, proposal, **options).estimate(f)


def annealed(key, *problem, num_particles):
    def kernel(log_density, beta):
        return blackjax.mala(log_density, 0.1)

    options = {"num_particles": num_particles, "schedule": 2, "kernel": kernel}
    return uis.debias(key, uis.annealed_block(*problem, **options))


def debiased(key, log_density, proposal, f, num_particles):
    return uis.debias(
        key, uis.importance_block(log_density, proposal, f, num_particles=num_particles)
    )


def stepped(key, log_density, proposal, f, num_particles):
    kernel = uis.coupled(log_density, proposal, f, num_particles=num_particles)
    state = kernel.step(jax.random.fold_in(key, 9), kernel.init(key))[0].x
    return uis.Estimate(state.value, jnp.zeros(()), jnp.zeros(()), state.status)


def asymptotics(key, log_density, proposal, f, num_particles):
    found = uis.diagnostics.snis_asymptotics(
        key, log_density, proposal, f, num_draws=num_particles * 8
    )
    return uis.Estimate(found.variance, jnp.zeros(()), jnp.zeros(()), found.status)


def without_f(estimator, **fixed):
    return lambda key, log_density, proposal, f, **options: estimator(
        key, log_density, proposal, **fixed, **options
    )


EXPECTATIONS = {
    "coupling_uis": uis.coupling_uis,
    "snis": uis.snis,
    "snis_loo": uis.snis_loo,
    "sir": uis.sir,
    "imh": functools.partial(uis.imh, num_steps=5),
    "mlmc_uis": lambda *problem, num_particles: uis.mlmc_uis(
        *problem, level=1, rho=0.7
    ),
    "taylor_uis": uis.taylor_uis,
    "signed_sample": signed,
    "debias": debiased,
    "coupled": stepped,
    "lagged_chains": uis.lagged_chains,
    "mom_snis": uis.robust.mom_snis,
    "snis_asymptotics": asymptotics,
}
ESTIMATORS = {
    **EXPECTATIONS,
    "annealed_block": annealed,
    "log_normalizer": without_f(uis.log_normalizer),
    "likelihood_loss": without_f(uis.likelihood_loss),
    "kl_divergence": without_f(uis.kl_divergence),
    "inverse by coupling": without_f(uis.inverse_normalizer),
    "inverse by mlmc": without_f(uis.inverse_normalizer, method="mlmc"),
    "inverse by taylor": without_f(uis.inverse_normalizer, method="taylor"),
}
each_estimator = pytest.mark.parametrize("name", slow_but(ESTIMATORS, "coupling_uis"))

SCENARIOS = [
    "plain",
    "nan",
    "+inf",
    "no support",
    "both -inf",
    "-30000",
    "equal",
    "nan f",
]


def in_scenario(estimator, key, number):
    """One compiled program for all the scenarios, chosen by per-replicate data."""

    def now(name):
        return number == SCENARIOS.index(name)

    def log_prob(x):
        value = jnp.where(now("equal"), 0, -(x**2) / 2)
        return jnp.where(now("both -inf") & (x < -0.5), -jnp.inf, value)

    def log_density(x):
        inside = jnp.where(x > -0.5, -(x**2) / 2 + x / 4, -jnp.inf)
        names = ["nan", "+inf", "no support", "-30000", "equal"]
        values = [jnp.nan, jnp.inf, -jnp.inf, inside - 30_000, -1e10]
        return jnp.select([*map(now, names)], values, inside)

    def f(x):  # NaN wherever the weight is zero
        root = jnp.sqrt(jnp.where(now("equal"), 1, x + 0.5))
        return jnp.where(now("nan f"), jnp.nan, root)

    proposal = uis.Proposal(lambda key, n: jax.random.normal(key, (n,)), log_prob)
    return estimator(key, log_density, proposal, f, num_particles=4)


@each_estimator
def test_weights_that_are_zero_invalid_or_far_from_one(name):
    keys, numbers = jax.random.split(KEY, 16), jnp.arange(len(SCENARIOS))
    one = functools.partial(in_scenario, ESTIMATORS[name])
    batch = jax.jit(jax.vmap(one))(
        jnp.tile(keys, len(numbers)), jnp.repeat(numbers, 16)
    )
    batch = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, 16)), batch)
    case = {
        scenario: jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        for i, scenario in enumerate(SCENARIOS)
    }

    np.testing.assert_array_equal(np.isnan(batch.value), batch.status != Status.OK)
    assert (case["plain"].status == Status.OK).all()
    assert (case["no support"].status == Status.ZERO_WEIGHTS).all()
    for invalid in (case["nan"], case["+inf"]):
        assert (invalid.status == Status.INVALID_WEIGHT).all()
        assert invalid.cost.max() <= case["plain"].cost.min()  # at once
    np.testing.assert_array_equal(case["both -inf"].value, case["plain"].value)
    assert case["equal"].meeting_time.max() <= 1

    low, plain = case["-30000"], case["plain"]
    if name.startswith("inverse"):
        assert (low.status == Status.OVERFLOW).all()
        gaps = low.log_abs - 30_000 - plain.log_abs
    else:
        shift = {"log_normalizer": -30_000, "likelihood_loss": 30_000}.get(name, 0)
        gaps = low.value - shift - plain.value
    assert np.median(np.abs(gaps)) < 0.01  # float32 rounds 30,000 by 0.002
    if name in EXPECTATIONS:
        assert (case["nan f"].status == Status.NONFINITE_VALUE).all()
        constant = {"snis_asymptotics": 0}.get(name, 1)
        np.testing.assert_allclose(case["equal"].value, constant, atol=1e-5)


def test_a_failure_leaves_the_other_replicates_untouched():
    def log_density(x):
        return jnp.where(x > 4, jnp.nan, -x)

    clean = run(uis.coupling_uis, 2000, *EXPONENTIAL, num_particles=2)
    batch = run(
        uis.coupling_uis,
        2000,
        log_density,
        EXPONENTIAL[1],
        num_particles=2,
        max_steps=3,
    )
    is_ok = batch.status == Status.OK
    assert set(batch.status.tolist()) == {
        Status.OK,
        Status.MAX_STEPS,
        Status.INVALID_WEIGHT,
    }
    assert not (is_ok & (clean.meeting_time > 3)).any()
    assert (is_ok & (clean.meeting_time == 3)).any()
    np.testing.assert_allclose(
        batch.value[is_ok], clean.value[is_ok], rtol=1e-5, atol=1e-6
    )
    with pytest.raises(
        ValueError, match=rf"(?s){(~is_ok).sum()} of 2,000.*max_steps.*return -inf"
    ):
        uis.summarize(batch)


@each_estimator
def test_what_is_known_at_trace_time_raises_then(name):
    log_density, proposal = EXPONENTIAL

    def call(key=KEY, log_density=log_density, proposal=proposal, size=4):
        ESTIMATORS[name](key, log_density, proposal, None, num_particles=size)

    with pytest.raises(ValueError, match=r"log_density must return a scalar.*\(1,\)"):
        call(log_density=lambda x: x[None])
    with pytest.raises(ValueError, match=r"log_prob must return a scalar.*\(3,\)"):
        call(proposal=uis.Proposal(proposal.sample, lambda x: jnp.full(3, x)))
    with pytest.raises(ValueError, match="particles on the leading axis"):
        call(
            proposal=uis.Proposal(
                lambda key, n: proposal.sample(key, n + 1), proposal.log_prob
            )
        )
    with pytest.raises(TypeError, match="must be a Proposal"):
        call(proposal=proposal.sample)
    if name != "coupled":  # whose wrapper here uses the key first
        with pytest.raises(TypeError, match=r"jax.random.key\(42\)"):
            call(key=42)
        with pytest.raises(ValueError, match="single PRNG key"):
            call(key=jax.random.split(KEY))
    with pytest.raises(ValueError, match="threefry or philox"):
        call(key=jax.random.key(0, impl="rbg"))
    if name != "mlmc_uis":
        with pytest.raises(ValueError, match=r"num_\w+ must be at least 1"):
            call(size=0)
        with pytest.raises(TypeError, match=r"num_\w+ must be an integer"):
            call(size=2.5)
        with pytest.raises(TypeError, match="tracer"):
            jax.jit(lambda size: call(size=size))(4)


@each_estimator
def test_traces_with_legacy_keys_either_precision_and_strict_rank_promotion(name, x64):
    # BlackJAX moves float32 positions to float64 once that is enabled.
    for dtype in (jnp.float64, jnp.float32)[: 1 if name == "annealed_block" else 2]:
        proposal = uis.proposals.student_t(jnp.zeros(2, dtype))

        def one(key, proposal=proposal):
            return ESTIMATORS[name](
                key, lambda x: -jnp.sum(x**2), proposal, None, num_particles=4
            )

        with jax.numpy_rank_promotion("raise"):
            assert jax.eval_shape(one, jax.random.PRNGKey(0)).value.dtype == dtype


@pytest.mark.parametrize(
    "kind", ["legacy", "threefry2x32", "threefry4x32", "philox4x32"]
)
def test_user_code_gets_the_kind_of_key_that_was_given(kind):
    key = jax.random.PRNGKey(0) if kind == "legacy" else jax.random.key(0, impl=kind)

    def block(block_key):
        assert (block_key.dtype, block_key.shape) == (key.dtype, key.shape)
        x = jax.random.normal(block_key)
        return x / 2, x

    assert_unbiased(run(uis.debias, 20_000, block, key=key).value, 0.5)
    assert_biased(run(block, 20_000, key=key)[1], 0.5)


def sample_mixed(key, n):
    keys = jax.random.split(key, 3)
    return {
        "count": 2**24
        + jax.random.randint(keys[0], (n,), 0, 2),  # too large for float32
        "flag": jax.random.bernoulli(keys[1], 0.5, (n,)),
        "real": jax.random.normal(keys[2], (n, 2)),
    }


def log_mixed(x):
    assert [x[name].dtype for name in x] == [jnp.int32, bool, jnp.float32]
    return jnp.log(1.0 + 2 * x["flag"]) + jnp.log(1.0 + x["count"] % 2)


MIXED = log_mixed, uis.Proposal(sample_mixed, lambda x: 0)


@pytest.mark.slow
def test_mixed_leaves_keep_their_types_and_a_boolean_gives_a_probability():
    problem = *MIXED, lambda x: (x["flag"], x["count"] % 2)
    for estimator, check in [
        (uis.coupling_uis, assert_unbiased),
        (uis.snis, assert_biased),
    ]:
        batch = run(estimator, 20_000, *problem, num_particles=2)
        check(np.transpose(batch.value), [3 / 4, 2 / 3])
    for name, estimator in EXPECTATIONS.items():
        value = jax.eval_shape(
            functools.partial(estimator, KEY, *MIXED, None, num_particles=4)
        ).value
        assert value["real"].shape == (2,)
        assert value["flag"].dtype == (bool if name == "sir" else jnp.float32)
    particles = jax.eval_shape(
        lambda: uis.signed_sample(KEY, *MIXED, num_particles=2)
    ).particles
    chex.assert_trees_all_equal_dtypes(particles, sample_mixed(KEY, 6))


def test_cost_past_two_to_the_31_is_counted():
    batch = run(uis.debias, 100, lambda key: (0.0, 1.0), cost_per_block=2**31)
    assert uis.summarize(batch).cost == 200 * 2**31
    integers = batch._replace(cost=jnp.full(100, 2**30 + 1, jnp.int32))
    assert uis.summarize(integers).cost == 100 * (2**30 + 1)


@given(
    st.lists(st.floats(-50, 50, width=32) | st.just(-np.inf), min_size=6, max_size=6),
    st.sampled_from([0, -30_000, 1e4, -1e10]),
)
def test_weights_sum_to_one_and_merge_like_one_block(logs, constant):
    logs, values = jnp.array([0, *logs]) + constant, jnp.arange(7.0)
    assert weights.normalize(logs).sum() == pytest.approx(1)
    parts = weights.average(logs[:3], values[:3]), weights.average(logs[3:], values[3:])
    chex.assert_trees_all_close(
        weights.merge(*parts), weights.average(logs, values), rtol=1e-5, atol=1e-5
    )


@contextlib.contextmanager
def jaxs_checks():
    gc.freeze()  # the leak check collects after every trace: spare it all older objects
    try:
        with jax.checking_leaks(), jax.debug_key_reuse(True):
            yield
    finally:
        gc.unfreeze()


def without_a_mode():
    """Under `jit`, a failed `laplace` raises nothing."""
    return uis.proposals.laplace(lambda x: x, 0.0)


@each_estimator
@pytest.mark.ci_rows("snis", "log_normalizer", "debias")
def test_a_failed_laplace_keeps_its_status_inside_a_mixture(name):
    def status(key):
        inner = uis.proposals.mixture([uis.proposals.normal(0.0), without_a_mode()])
        proposal = uis.proposals.mixture([inner, uis.proposals.normal(1.0)])
        return ESTIMATORS[name](key, jnp.cos, proposal, None, num_particles=2).status

    assert jax.jit(status)(KEY) == Status.NO_MODE


@each_estimator
def test_jaxs_checks_for_leaks_and_key_reuse_find_nothing(name):
    def value(key, centre):
        proposal = uis.proposals.mixture([uis.proposals.student_t(0.0, df=3)] * 2)
        problem = lambda x: -jnp.cosh(x - centre), proposal, None
        return ESTIMATORS[name](key, *problem, num_particles=2).value

    has_rule = name in (
        "coupling_uis",
        "snis",
        "log_normalizer",
        "kl_divergence",
        "likelihood_loss",
    )
    function = jax.value_and_grad(value, 1) if has_rule else value
    with jaxs_checks():
        keys = jax.random.split(jax.random.key(0), 3)
        found = jax.eval_shape(jax.vmap(function, (0, None)), keys, 0.5)
    assert jax.tree.leaves(found)[0].shape == (3,)


@pytest.mark.slow
def test_a_whole_call_runs_under_those_checks_and_a_users_reuse_is_caught():
    def log_density(x):
        return -jnp.cosh(x)

    def twice(key):
        return jax.random.normal(key), jax.random.normal(key)

    with jaxs_checks():
        proposal = uis.proposals.fit(jax.random.key(0), log_density, 1.0)
        assert uis.estimate(jax.random.key(1), log_density, proposal).warnings == ()
        with pytest.raises(jax.errors.KeyReuseError):
            uis.debias(jax.random.key(2), twice)
