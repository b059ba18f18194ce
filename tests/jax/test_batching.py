"""Compaction, tiles and chunks change the speed and nothing else."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._jax import sizing
from jaxuis._jax.keys import threefry
from jaxuis._jax.loop import while_loop
from tests.support import EXPONENTIAL, HOLES, KEY, scratch_bytes

PROPOSAL = uis.proposals.student_t(0.0, 2.0)


def posterior_mean(key, centre, scale):
    def log_density(x):
        return -(((x - centre) / scale) ** 2) / 2

    return uis.coupling_uis(
        key, log_density, PROPOSAL, lambda x: x * scale, num_particles=2
    )


def one_by_one(function, *arrays):
    return jax.jit(lambda *xs: jax.lax.map(lambda x: function(*x), xs))(*arrays)


def assert_same(actual, expected):
    chex.assert_trees_all_close(actual, expected, rtol=2e-4, atol=2e-4)


@functools.cache
def countdown(width):
    def one(steps, increment):
        def step(state):
            return state[0] - 1, state[1] * 3 + increment

        return while_loop(lambda state: state[0] > 0, step, (steps, jnp.int32(0)))[1]

    with uis.lane_width(width):
        return jax.jit(jax.vmap(one)).lower(*[jnp.zeros(12, int)] * 2).compile()


@given(
    st.lists(st.integers(0, 9), min_size=12, max_size=12), st.sampled_from([1, 5, 12])
)
def test_compacted_loop_gives_every_replicate_its_own_steps(steps, width):
    result = countdown(width)(jnp.array(steps), jnp.arange(12))
    assert result.tolist() == [i * (3**n - 1) // 2 for i, n in enumerate(steps)]


def test_vmap_does_not_step_every_replicate_to_the_slowest():
    calls = []

    def step(left):
        jax.debug.callback(calls.append, left)
        return left - 1

    steps = jnp.zeros(200, int).at[7].set(30).at[50:60].set(2)
    with uis.lane_width(2):
        jax.vmap(lambda n: while_loop(lambda left: left > 0, step, n))(steps)
    jax.effects_barrier()
    assert 50 <= len(calls) <= 2 * 30  # the plain loop would take 200 * 30


@pytest.mark.parametrize("head_start", [False, True])
def test_per_replicate_data_match_a_plain_loop(head_start, monkeypatch):
    monkeypatch.setattr(sizing, "head_start_pays", lambda *_: head_start)
    monkeypatch.setattr(sizing, "tile_size", lambda *_: 64)
    inputs = (
        jax.random.split(KEY, 301),
        jnp.linspace(-2, 2, 301),
        jnp.linspace(0.5, 2, 301),
    )
    expected = one_by_one(posterior_mean, *inputs)
    assert expected.meeting_time.max() > 5
    assert_same(jax.jit(jax.vmap(lambda *x: posterior_mean(*x)))(*inputs), expected)


@pytest.mark.slow
def test_nested_vmap_with_data_on_either_axis():
    keys, centres, scales = (
        jax.random.split(KEY, (5, 40)),
        jnp.linspace(-2, 2, 5),
        jnp.linspace(0.5, 2, 40),
    )
    nested = jax.jit(jax.vmap(jax.vmap(posterior_mean, (0, None, 0)), (0, 0, None)))
    flat = one_by_one(
        posterior_mean, keys.ravel(), jnp.repeat(centres, 40), jnp.tile(scales, 5)
    )
    assert_same(jax.tree.map(jnp.ravel, nested(keys, centres, scales)), flat)


def test_one_key_for_many_data_sets():
    centres = jnp.linspace(-3, 3, 50)
    one = functools.partial(posterior_mean, KEY, scale=1.0)
    assert_same(jax.vmap(one)(centres), one_by_one(one, centres))


@given(st.integers(0, 2**31 - 1))
def test_the_unrolled_hash_is_threefry(seed):
    key, counters = jax.random.key(seed), jnp.arange(6, dtype=jnp.uint32)
    words = jax.random.key_data(key)
    pairs = jax.extend.random.threefry_2x32(words, counters).reshape(2, 3)
    np.testing.assert_array_equal(
        threefry(words, *counters.reshape(2, 3)), pairs[0] ^ pairs[1]
    )


def test_an_empty_batch_is_empty():
    batch = jax.vmap(lambda key: posterior_mean(key, 0.0, 1.0))(
        jax.random.split(KEY, 0)
    )
    assert batch.value.shape == (0,)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_lowers_for_accelerators_with_no_callback(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)

    def everything(key, rate):
        problem = (lambda x: HOLES[0](rate * x), EXPONENTIAL[1])
        mean = uis.coupling_uis(key, *problem, num_particles=8)
        log_z = uis.log_normalizer(key, *problem, num_particles=8)
        others = (
            uis.mlmc_uis(key, *HOLES, level=1, rho=0.6),
            uis.taylor_uis(key, *HOLES, num_particles=4),
            uis.proposals.laplace(lambda x: -jnp.cosh(rate * x), 1.0).info,
        )
        return mean.value + log_z.value, jax.tree.leaves(others)

    batched = jax.jit(jax.vmap(jax.value_and_grad(everything, 1, has_aux=True)))
    exported = jax.export.export(batched, platforms=[platform])(
        jax.random.split(jax.random.key(0), 4096), jnp.ones(4096)
    )
    assert exported.platforms == (platform,)
    assert "stablehlo.while" in exported.mlir_module()
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert not any("callback" in target for target in targets)
    assert not re.search(
        r"stablehlo\.(send|recv|infeed|outfeed)", exported.mlir_module()
    )


def test_memory_does_not_grow_with_the_meeting_time():
    def memory(max_steps):
        def one(key):
            return uis.coupling_uis(
                key, *EXPONENTIAL, num_particles=4, max_steps=max_steps
            )

        return scratch_bytes(jax.vmap(one), jax.random.split(KEY, 1000))

    assert memory(10**7) == memory(10)


@pytest.mark.heavy
@pytest.mark.slow
def test_ten_million_particles_run_in_bounded_memory():
    def one(key):
        return uis.coupling_uis(
            key, *uis.examples.exponential(5)[:2], num_particles=10**7 + 1
        )

    program = jax.jit(one).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
    result = program(KEY)
    standard_error = np.sqrt(uis.examples.exponential(5).snis_variance / 2e7)
    assert abs(result.value - 1) < 4.5 * standard_error
    assert result.cost == (10**7 + 1) * (int(result.meeting_time) + 1)


@pytest.mark.slow
def test_pieces_add_up_to_the_whole_block():
    problem, size = HOLES, 3 * 4096 + 2
    sample = uis.signed_sample(KEY, *problem, num_particles=size)
    assert sample.weights.shape == (3 * size,)
    np.testing.assert_allclose(
        sample.expectation(),
        uis.coupling_uis(KEY, *problem, num_particles=size).value,
        rtol=1e-5,
    )
    equal = uis.importance_block(PROPOSAL.log_prob, PROPOSAL, num_particles=size)(KEY)
    assert abs(equal.log_z) < 1e-6
