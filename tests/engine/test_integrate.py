"""`integrate` against closed forms, alone and under JAX's transformations."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxuis as uis
from jaxuis._engine import adapt
from problems import batches
from tests.support import (
    KEY,
    TOLERANCE,
    assert_biased,
    assert_unbiased,
    modules_named,
    precisions,
    run_python,
)


def log_gamma(key, shape, start=0.0, **options):
    """x is the log of a gamma draw, so log Z is log Γ, and E[x] is its derivative."""
    return uis.integrate(key, lambda x: shape * x - jnp.exp(x), start, **options)


def test_a_batch_of_traced_problems_has_its_exact_means_and_log_z():
    shapes = np.linspace(1, 20, 300)
    solve = functools.partial(log_gamma, start=jnp.zeros(()))
    found = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 300), shapes)
    assert found.is_reliable.mean() > 0.98 and "reliable" in str(found)
    for value, error, truth in (
        (found.mean, found.standard_error, special.digamma(shapes)),
        (found.log_z, found.log_z_error, special.gammaln(shapes)),
    ):
        assert_unbiased((value - truth) / error, 0)
        assert_unbiased(((value - truth) / error) ** 2, 1)
    assert_biased((np.log(shapes) - special.digamma(shapes)) / found.standard_error, 0)
    spread = special.polygamma(1, shapes) ** 0.5
    np.testing.assert_allclose(found.standard_deviation, spread, rtol=0.03)


@pytest.mark.slow
@pytest.mark.heavy
def test_one_replicate_of_a_poor_proposal_and_its_gradients_are_unbiased(monkeypatch):
    monkeypatch.setattr(adapt, "match", lambda loc, factor, *_: (loc, factor))
    poor, shape = uis.proposals.student_t(-4.0, 2.0), 30.0

    def answers(shape, key):
        found = log_gamma(key, shape, poor, num_replicates=1)
        return jnp.stack([found.mean, found.log_z])

    def plain(key):
        block = uis.importance_block(
            lambda x: shape * x - jnp.exp(x), poor, num_particles=32
        )(key)
        return jnp.stack([block.value, block.log_z])

    keys = jax.random.split(KEY, 4000)
    both = jax.jit(
        jax.vmap(lambda k: jax.jvp(lambda s: answers(s, k), (shape,), (1.0,)))
    )
    values, slopes = both(keys)
    truth = [special.digamma(shape), special.gammaln(shape)]
    assert_unbiased(values, truth)
    assert_unbiased(slopes, [special.polygamma(1, shape), truth[0]])
    assert_biased(jax.jit(jax.vmap(plain))(keys), truth)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_reverse_mode_reaches_the_data_and_f_and_the_spread():
    def answers(params, key):  # x ~ N(y / 2, 1 / 2) once y is seen
        y, scale = params
        found = uis.integrate(
            key,
            lambda x: norm.logpdf(x["a"]) + norm.logpdf(y, x["a"]),
            {"a": 0.0},
            lambda x: scale * x["a"],
        )
        return jnp.stack([found.mean, found.log_z, found.standard_deviation])

    slopes = jax.jit(jax.vmap(jax.jacrev(answers), (None, 0)))(
        jnp.array([1.0, 3.0]), jax.random.split(KEY, 50)
    )
    truth = np.array([[1.5, 0.5], [-0.5, 0], [0, 0.5**0.5]])
    assert_unbiased(slopes, truth, truth_error=1e-5)
    assert np.abs(slopes - truth).max() < 0.1


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_a_scan_carries_the_proposal_and_one_replicate_has_no_error():
    def step(proposal, given):
        found = log_gamma(*given, proposal, num_replicates=1)
        return found.proposal, (found.mean, found.standard_error)

    shapes, first = np.linspace(2, 40, 400), log_gamma(KEY, 2.0).proposal
    _, (means, errors) = jax.lax.scan(step, first, (jax.random.split(KEY, 400), shapes))
    assert_unbiased(means - special.digamma(shapes), 0)
    assert np.isnan(errors).all() and np.std(means - special.digamma(shapes)) < 0.02


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_eager_call_prints_a_fault_with_its_cure_and_pickles():
    def log_density(x):
        return jnp.logaddexp(norm.logpdf(x, -4).sum(), norm.logpdf(x, 5).sum())

    short = uis.integrate(KEY, log_density, np.ones(3))
    assert short.reason == uis.Reason.MANY_MODES and "num_components" in str(short)
    found = uis.integrate(KEY, log_density, np.ones(3), num_components=2)
    assert found.is_reliable and not found.warnings and "value[2]" in str(found)
    assert abs(found.log_z - np.log(2)) < TOLERANCE * found.log_z_error
    assert np.all(abs(found.mean - 0.5) < TOLERANCE * found.standard_error)
    stored = pickle.dumps(found)
    assert str(pickle.loads(stored)) == str(found)
    assert modules_named(stored) == {"jaxuis._stored"}


FAULTS = {
    "improper": lambda x: -jax.nn.softplus(x),
    "no start": lambda x: x - jnp.inf,
    "invalid density": lambda x: jnp.where(x < 1, norm.logpdf(x), jnp.nan),
    "heavy tail": lambda x: -jnp.log1p(x**2),
    "rounding": lambda x: (norm.logpdf(x) + jnp.cos(0 * x) * 1e7) - 1e7,
    "": norm.logpdf,
}


@pytest.mark.slow
def test_each_fault_has_its_reason_under_vmap():
    def one(kind):
        return uis.integrate(
            KEY, lambda x: jax.lax.switch(kind, [*FAULTS.values()], x), 0.0
        )

    found = jax.jit(jax.vmap(one))(np.arange(len(FAULTS)))
    assert [uis.Reason(x).label for x in found.reason.tolist()] == [*FAULTS]
    assert np.isnan(found.mean[:3]).all() and np.isnan(found.log_z[:3]).all()


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["separated", "meta_analyses", "two_modes"])
def test_what_is_called_reliable_is_right_on_ten_keys(name):
    batch = batches.BATCHES[name](200)
    truth, count = batch.truth(), 1 if name == "separated" else 4

    @jax.jit
    @jax.vmap
    def solve(key, rows):
        return uis.integrate(
            key, lambda x: batch.log_density(x, rows), batch.start, num_components=count
        )

    for seed in range(10):
        found = solve(jax.random.split(jax.random.key(seed), 200), batch.data)
        z = np.c_[
            (found.mean - truth.mean) / found.standard_error,
            (found.log_z - truth.log_z) / found.log_z_error,
        ][found.is_reliable]
        assert len(z) > 160 and np.abs(z).max() < 6
        assert_unbiased(np.abs(z) < 1.96, 0.95, truth_error=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_float64_and_a_float32_position_under_x64(x64):
    for start in (0.0, np.float32(0)):
        found = log_gamma(KEY, 3.0, start)
        assert found.mean.dtype == jnp.asarray(start).dtype and found.is_reliable
        assert abs(found.mean - special.digamma(3)) < TOLERANCE * found.standard_error


@pytest.mark.slow
@pytest.mark.exhaustive
def test_what_is_not_used_is_not_compiled():
    start = uis.proposals.student_t(1.0)

    def num_kernels(part):
        call = jax.jit(lambda shape: part(log_gamma(KEY, shape, start)))
        return call.lower(3.0).compile().as_text().count(" fusion(")

    assert num_kernels(lambda x: x.mean) < 0.5 * num_kernels(lambda x: x)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_batch_of_gradients_lowers_for_cuda_with_only_full_products():
    def log_z(matrix, key):
        return uis.integrate(key, lambda x: -x @ matrix @ x, np.zeros(3)).log_z

    traced = jax.jit(jax.vmap(jax.value_and_grad(log_z), (None, 0))).trace(
        np.eye(3), jax.random.split(KEY, 1000)
    )
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert precisions(module) == {"HIGHEST"} and "callback" not in module


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_runs_and_differentiates_inside_shard_map(quick_children):
    assert "agreed" in run_python("-m", "tests.programs.integrate_on_devices")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"num_replicates": 0}, ValueError, "num_replicates"),
        ({"num_components": 1.5}, TypeError, "num_components"),
        ({"start": np.nan}, ValueError, "finite"),
        ({"start": uis.Proposal(print, print)}, TypeError, "coupling_uis"),
        ({"f": lambda x: 1j * x}, TypeError, "real"),
    ],
)
def test_bad_arguments_raise(options, error, words):
    with pytest.raises(error, match=words):
        log_gamma(KEY, 3.0, **options)


def test_an_index_out_of_range_raises_under_a_transformation_too():
    levels = np.array([1, 2, 3])

    def log_z(y):
        return uis.integrate(
            KEY, lambda x: -jnp.sum((x[levels] - y) ** 2), np.zeros(3)
        ).log_z

    with pytest.raises(IndexError, match="the index 3"):
        jax.jit(jax.grad(log_z))(1.0)
