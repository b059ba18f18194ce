"""An eager call gives what a fresh `jax.jit` would, and seldom compiles."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.custom_batching import custom_vmap

import jaxuis as uis
from jaxuis._jax.compiling import compiled
from jaxuis._jax.outline import outline
from jaxuis._kernels import feeding
from jaxuis.proposals._laplace import newton
from tests.support import KEY, assert_agrees, compilations, run_python, slow_but

NORMAL = uis.proposals.normal(0.0)
WRAPPERS = {
    "plain": lambda function: function,
    "inner jit": jax.jit,
    "checkpoint": jax.checkpoint,
}


def log_z(offset):
    """The weights are equal, so this is exactly `offset(x)`, if that is constant."""

    def log_density(x):
        return NORMAL.log_prob(x) + offset(x)

    return uis.log_normalizer(KEY, log_density, NORMAL, num_particles=2).value


def test_eager_calls_on_new_data_compile_once_and_see_the_new_data():
    data = None

    def offset(_):
        return jnp.asarray(data)[1]

    for kind in (np.asarray, jnp.asarray):
        counts = []
        for number in range(4):
            data = kind(np.full(2, number, np.float32))
            with compilations() as seen:
                found = log_z(offset)
            assert found == pytest.approx(number, abs=1e-5)
            counts.append(len(seen))
        assert counts[1:] == [0, 0, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrapper", slow_but(WRAPPERS, "inner jit"))
def test_an_array_changed_in_place_is_seen_and_then_released(wrapper, dtype):
    data = np.zeros(100_000, dtype)
    gc.disable()  # the answer must not wait for a collection
    try:
        for number in (1, 2):
            data[50_000] = number
            offset = WRAPPERS[wrapper](lambda x, data=data: jnp.sum(data + 0 * x))
            assert log_z(offset) == pytest.approx(number, abs=1e-5)
            del offset
    finally:
        gc.enable()
    alive = weakref.ref(data)
    del data
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_a_transformed_call_leaves_no_trace_alive():
    def log_zs(data):
        offset = jax.jit(lambda x: jnp.sum(data + 0 * x))
        return jax.vmap(lambda shift: log_z(lambda x: offset(x) + shift))(jnp.zeros(2))

    data = np.zeros(10)
    for number in (1, 2):
        data[0] = number
        np.testing.assert_allclose(log_zs(data), number, atol=1e-5)


def test_replicate_and_laplace_see_an_array_changed_in_place():
    data = np.zeros(1000)
    for number in (1, 2):
        data[:] = number
        batch = uis.replicate(lambda key: jax.jit(lambda: jnp.mean(data))(), KEY, 3)
        np.testing.assert_allclose(batch, number, rtol=1e-5)
        fitted = uis.proposals.laplace(lambda x: -jnp.mean((x - data) ** 2), 0.0)
        assert fitted.info.mode == pytest.approx(number, abs=1e-3)


def test_programs_that_differ_only_in_a_constant_are_not_confused():
    def through_jit(table):
        return jax.jit(lambda x: jnp.asarray(table)[x])

    call = compiled()(lambda function: function(jnp.int32(1)))
    assert [call(lambda x, c=c: x * c) for c in (2, 3)] == [2, 3]
    assert [call(through_jit(np.array([0, c]))) for c in (2, 3)] == [2, 3]
    powers = [call(lambda x, c=c: jax.lax.integer_pow(x + 1, c)) for c in (2, 3)]
    assert powers == [4, 8]


def test_programs_that_differ_only_in_a_rule_are_not_confused():
    def with_rule(constant):
        one = custom_vmap(lambda x: x)
        one.def_vmap(lambda size, batched, x: (jnp.full_like(x, constant), True))
        return lambda key: one(jax.random.normal(key))

    assert [uis.replicate(with_rule(c), KEY, 2)[0] for c in (2, 3)] == [2, 3]


def test_programs_that_differ_only_in_a_context_are_not_confused():
    def bits(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.bits(jax.random.key(0), (4,))

    for flag in (True, False):
        np.testing.assert_array_equal(compiled()(bits)(flag), bits(flag))
    assert (bits(True) != bits(False)).any()


def test_programs_that_differ_only_in_a_callback_are_not_confused():
    def through_host(function):
        return jax.pure_callback(function, jax.typeof(jnp.ones(())), jnp.zeros(()))

    assert [compiled()(through_host)(f) for f in (np.sin, np.cos)] == [0, 1]


def test_an_eager_call_runs_with_jit_disabled():
    with jax.disable_jit():
        assert compiled()(jnp.add)(1, 2) == 3


# Small changes to one program, each of which changes what it computes.
VARIANTS = [
    lambda x: x - x[::-1],
    lambda x: x[::-1] - x,
    lambda x: x * 0.0,
    lambda x: x * -0.0,
    lambda x: x * np.float32(1 + 2**-23),
    lambda x: x * np.float32(1),
    lambda x: x.astype(jnp.int32).astype(x.dtype),
    lambda x: x.astype(jnp.int8).astype(x.dtype),
    lambda x: jnp.roll(x, 1),
    lambda x: jnp.roll(x, 2),
    lambda x: jax.lax.fori_loop(0, 2, lambda _, x: jnp.sin(x), x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x), x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jnp.cos(x), x),
    lambda x: jax.jit(lambda x: x + np.eye(2000, dtype="f")[1000])(x),
    lambda x: jax.jit(lambda x: x + np.eye(2000, dtype="f")[1001])(x),
    lambda x: jax.nn.relu(x),
    lambda x: jax.nn.relu6(x),
]


@given(st.data())
def test_outlines_are_equal_just_when_the_code_is(data):
    def traced(steps):
        def function(x):
            for step in steps:
                x = step(x)
            return x

        return jax.make_jaxpr(function)(np.zeros(2000, np.float32))

    before = data.draw(st.lists(st.sampled_from(VARIANTS), max_size=2))
    place = data.draw(st.integers(1, len(VARIANTS) - 1))
    one, other = ([*before, VARIANTS[i]] for i in (place - 1, place))
    alive = [*map(traced, [one, one, other])]  # an outline may refer to them weakly
    assert outline(alive[0]) == outline(alive[1]) != outline(alive[2])


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["plain", "inner jit"])
def test_a_repeated_call_sees_new_data_and_keeps_none(wrapper, monkeypatch):
    def check(data, seed):
        density = WRAPPERS[wrapper](lambda x: -jnp.mean((x - data) ** 2) / 2)
        proposal, key = uis.proposals.laplace(density, 0.0), jax.random.key(seed)
        assert proposal.info.mode == pytest.approx(data.mean(), abs=1e-3)
        assert_agrees(uis.estimate(key, density, proposal), data.mean())
        log_z = (np.log(2 * np.pi) - data.var()) / 2
        assert_agrees(uis.evidence(key, density, proposal), log_z)

    data = np.linspace(0, 1, 100)
    check(data, 0)
    if wrapper == "plain":  # a user's own `jit` makes the data part of the code
        monkeypatch.delattr(feeding, "feed")
        monkeypatch.delattr(newton, "_newton_step")
    data *= 3
    check(data, 1)
    alive = weakref.ref(data)
    del data
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_a_search_is_not_reused_for_another_rule_of_differentiation():
    def with_curvature(curvature):
        density = jax.custom_jvp(lambda x: -(x**2) / 2)
        density.defjvps(lambda dot, _, x: -curvature * x * dot)
        return uis.proposals.laplace(density, 0.0).info.covariance.item()

    assert [*map(with_curvature, (1, 4))] == pytest.approx([1, 1 / 4], rel=1e-3)


@pytest.mark.slow
def test_a_run_is_not_reused_for_another_shape_of_f():
    for name in "ab":
        summary = uis.estimate(
            KEY, NORMAL.log_prob, NORMAL, lambda x, name=name: {name: x}
        )
        assert list(summary.mean) == [name]


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(
    tmp_path, quick_children
):
    (asked, found), (asked_again, found_again) = (
        map(
            int, run_python("-m", "tests.programs.cached_start", tmp_path, seed).split()
        )
        for seed in (0, 1)
    )
    assert found < asked / 2
    assert found_again == asked_again > 10
