"""Batched factorisations finish, and sealing a call changes none of its results."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._jax import compiling, lapack
from jaxuis._jax.closures import hoist
from jaxuis._jax.sealing import call_sealed
from tests.programs.factorisations import every_kind, spread
from tests.support import KEY, ROOT, run_python

PROGRAM = "tests.programs.factorisations"


@pytest.mark.parametrize(
    "names",
    [
        "path_in_eight_dimensions a_covariance_for_each_group",
        "on_two_devices correlation_matrix",
        "density_and_f only_in_a_backward_rule",
        "two_calls_side_by_side a_signed_sample",
    ],
)
@pytest.mark.slow
@pytest.mark.ci_rows(
    "path_in_eight_dimensions a_covariance_for_each_group",
    "two_calls_side_by_side a_signed_sample",
)
def test_it_finishes(names, quick_children):
    assert run_python("-m", PROGRAM, *names.split()).count("finished") == len(
        names.split()
    )


@pytest.mark.slow
def test_the_watchdog_sees_a_program_that_waits_for_ever():
    command = [sys.executable, "-m", PROGRAM, "stuck"]
    done = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert "deadlock" in done.stdout


def sealed(function):
    return lambda *args: call_sealed(lapack.SEAL, hoist(lambda: function(*args)))


def with_shared_and_integer_outputs(x, y):
    factor = jnp.linalg.cholesky(spread(x * y))
    return jnp.linalg.solve(factor, jnp.arange(16.0)).sum(), y**2, jnp.int32(x > 0)


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f, (0, None), (0, None, 0)),
    "grad of vmap": lambda f: jax.grad(
        lambda x, y: jax.vmap(f, (0, None))(x, y)[0].sum(), (0, 1)
    ),
    "vmap of a Hessian": lambda f: jax.vmap(
        jax.hessian(lambda x, y: f(x, y)[0]), (0, None)
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_sealed_call_transforms_as_a_plain_one(name):
    args, transform = (jnp.linspace(-1, 1, 5), 0.7), TRANSFORMS[name]
    found = jax.jit(transform(sealed(with_shared_and_integer_outputs)))(*args)
    expected = jax.jit(transform(with_shared_and_integer_outputs))(*args)
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-4)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=2))
@settings(max_examples=5)
@pytest.mark.slow
def test_a_batch_of_any_shape_gives_each_matrix_its_own_result(shape):
    xs = np.linspace(0, 1, np.prod(shape), dtype=np.float32).reshape(shape)
    found = jax.jit(sealed(jnp.vectorize(every_kind)))(xs)
    one = jax.jit(every_kind)
    np.testing.assert_allclose(found.ravel(), [*map(one, xs.ravel())], rtol=1e-4)


def test_only_a_cpu_with_a_factorisation_gets_a_loop():
    def lowered(log_density, platform):
        def one(key):
            block = uis.importance_block(log_density, proposal, num_particles=64)
            return block(key).log_z

        proposal = uis.proposals.normal(0.0)
        traced = jax.jit(one).trace(KEY)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return "jaxuis_sealed" in str(traced.jaxpr), text.count("stablehlo.while")

    def factorising(x):
        return jnp.linalg.cholesky(spread(x)).sum()

    is_sealed, num_loops = lowered(jnp.cos, "cpu")
    assert not is_sealed
    assert lowered(factorising, "cuda")[1] == num_loops
    assert lowered(factorising, "cpu")[1] == num_loops + lapack._CAN_DEADLOCK


def test_an_eager_program_gets_that_loop_only_on_a_cpu():
    matrices = jax.ShapeDtypeStruct((8192, 10, 10), jnp.float32)
    traced = compiling._trace(lambda x: [*jnp.linalg.eigh(x)], (matrices,))
    cpu, cuda = (
        traced.lower(lowering_platforms=(platform,)).as_text()
        for platform in ("cpu", "cuda")
    )
    assert "stablehlo.while" not in cuda and "8192x10x10" in cuda
    assert ("stablehlo.while" in cpu) == lapack._CAN_DEADLOCK
