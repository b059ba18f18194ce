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
from scipy import stats

import jaxuis as uis
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import compiled, fingerprint
from jaxuis._jax.outline import outline
from jaxuis._kernels import feeding
from jaxuis.proposals._laplace import newton
from tests.support import (
    KEY,
    TOLERANCE,
    assert_agrees,
    compilations,
    run_python,
    slow_but,
)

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


def test_programs_that_differ_only_in_the_callback_that_counts_are_not_confused():
    def one_of_both(number):
        shape, zero = jax.typeof(jnp.ones(())), jnp.zeros(())
        return [jax.pure_callback(f, shape, zero) for f in (np.sin, np.cos)][number]

    assert [compiled()(one_of_both)(number) for number in (0, 1)] == [0, 1]


def test_programs_that_differ_only_in_the_argument_read_are_not_confused():
    for fn, truth in [(lambda key, a, b: a + 0.0, 1), (lambda key, a, b: b + 0.0, 100)]:
        assert uis.replicate(fn, KEY, 2, args=(1.0, 100.0))[0] == truth


def test_results_that_differ_only_in_a_type_are_not_confused():
    words, wrap = np.uint32([1, 2]), jax.random.wrap_key_data
    for function in [
        *(lambda: jnp.asarray(1.0), lambda: jnp.float32(1)),
        lambda: wrap(words, impl="threefry2x32"),
        lambda: wrap(words, impl="philox4x32"),
        lambda: jax.random.key_data(wrap(words)),
    ]:
        assert jax.typeof(compiled()(function)()) == jax.typeof(function())


def test_a_fingerprint_is_given_only_where_every_vmap_rule_is_ours():
    def of_sampler(log_density):
        return fingerprint(Sampler.block, *prepare(KEY, log_density, NORMAL, None, 4))

    ruled = custom_vmap(lambda x: -(x**2))
    ruled.def_vmap(lambda size, batched, x: (-(x**2), True))
    assert of_sampler(ruled) is None
    assert of_sampler(jnp.cos) == of_sampler(jnp.cos) != of_sampler(jnp.sin)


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


def ruled(value, slope, curvature):
    """x + value, with rules that give its first and second derivative at zero."""
    gradient = jax.custom_jvp(lambda x: slope + 0 * x)
    gradient.defjvps(lambda dot, _, x: curvature * dot)
    function = jax.custom_jvp(lambda x: x + value)
    function.defjvp(lambda x, dot: (x[0], gradient(x[0]) * dot[0]))
    return function


# A program makes one choice from each row. Its neighbours differ in only one.
CHOICES = {
    "column": [0, 1, 2],
    "constant": [1.0, 1 + 2**-20, 0.0, -0.0],
    "order": [lambda a, b: a - b, lambda a, b: b - a],
    "dtype": [jnp.float32, jnp.float16, jnp.int32],
    "value": [0.0, 1.0],
    "slope": [1.0, 2.0],
    "curvature": [1.0, 2.0],
    "stop": [lambda x: x, jax.lax.stop_gradient],
    "wrapper": [*WRAPPERS.values()],
    "partitionable": [True, False],
    "x64": [False, True],
}
COLUMNS = [np.float32([1.3, 2.7]), np.float32([5.1, 0.6]), np.float32([-3.9, 8.2])]


def program_of(column, constant, order, dtype, value, slope, curvature, stop, wrapper):
    def function(x, columns):
        noise = jax.random.uniform(jax.random.key(0), (2,))
        data = (columns[column].astype(dtype) + noise).sum().astype(x.dtype)
        sign = jnp.copysign(1, constant * data)
        mine = ruled(value, slope, curvature)(x) + x * stop(x)
        return order(mine.sum(), constant * data + sign)

    return wrapper(function)


@given(st.data())
@pytest.mark.slow
def test_nearly_equal_programs_share_a_key_only_if_they_compute_the_same(data):
    first = {name: data.draw(st.sampled_from(row)) for name, row in CHOICES.items()}
    name = data.draw(st.sampled_from(list(CHOICES)))
    others = [choice for choice in CHOICES[name] if choice is not first[name]]
    second = first | {name: data.draw(st.sampled_from(others))}

    def look(partitionable, x64, **choices):
        with jax.threefry_partitionable(partitionable), jax.enable_x64(x64):
            x, function = jnp.full(1, 0.5), program_of(**choices)

            def all_orders(key, x, columns):
                forms = function, jax.grad(function), jax.hessian(function)
                return jnp.hstack([form(x, columns).ravel() for form in forms])

            truth = jax.jit(all_orders)(KEY, x, COLUMNS)
            found = uis.replicate(all_orders, KEY, 1, args=(x, COLUMNS))[0]
            np.testing.assert_allclose(found, truth, rtol=3e-7, atol=1e-6)
            traced = hoist(function, x, COLUMNS)
            return (
                (fingerprint(Closure.__call__, traced, x, COLUMNS), truth[0].item()),
                (newton.curvature_of(traced, x, COLUMNS), truth.tolist()),
            )

    for (key, truth), (other_key, other) in zip(
        look(**first), look(**second), strict=True
    ):
        assert key is not None and (key != other_key or truth == other)


@pytest.mark.slow
def test_a_second_model_on_another_column_gets_its_own_score():
    table = {"u": np.array([0.1, -0.4, 0.3]), "v": np.array([2.0, 3.5, 1.0])}
    for name, y in table.items():

        def log_likelihood(x, row, name=name):
            return NORMAL.log_prob(row[name] - x)

        found = uis.leave_one_out(KEY, NORMAL.log_prob, log_likelihood, table, 0.0)
        exact = stats.norm.logpdf(y, (y.sum() - y) / 3, (4 / 3) ** 0.5).sum()
        assert abs(found.elpd - exact) < TOLERANCE * found.monte_carlo_error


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
@pytest.mark.exhaustive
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
