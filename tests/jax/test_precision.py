"""No product is left at the default precision, which on a GPU has three digits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.custom_batching import custom_vmap

import jaxuis as uis
from tests.support import KEY, precisions, slow_but

DESIGN = np.float32([[1, 0.5], [-0.3, 2]])


def product(x):
    return jnp.asarray(DESIGN) @ x


forward = jax.custom_jvp(lambda x: product(x))
forward.defjvps(lambda dot, _, x: product(dot))
backward = jax.custom_vjp(lambda x: product(x))
backward.defvjp(lambda x: (product(x), None), lambda _, dot: (dot @ DESIGN,))
batched = custom_vmap(lambda x: product(x))
batched.def_vmap(lambda size, _, x: (x @ DESIGN.T, True))
PRODUCTS = {
    "plain": product,
    "jit": jax.jit(product),
    "custom_jvp": forward,
    "custom_vjp": backward,
    "convolution": lambda x: jax.lax.conv(
        x[None, None], DESIGN[None, :1], (1,), "SAME"
    )[0, 0],
}


def problem(theta, times):
    proposal = dist.MultivariateNormal(theta, scale_tril=jnp.tril(DESIGN))
    return lambda x: -jnp.sum(times(x - theta) ** 2), proposal, times


def block(key, *problem, num_particles):
    return uis.importance_block(*problem, num_particles=num_particles)(key)


ESTIMATORS = {"coupling_uis": uis.coupling_uis, "snis": uis.snis, "block": block}
CASES = [f"{estimator} {name}" for estimator in ESTIMATORS for name in PRODUCTS]


def for_cuda(function, *args):
    lowered = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",))
    return precisions(lowered.as_text())


@pytest.mark.parametrize("case", slow_but(CASES, "snis custom_vjp"))
@pytest.mark.ci_rows("coupling_uis custom_vjp", "snis custom_jvp", "block custom_jvp")
def test_a_batch_of_gradients_has_only_full_products(case):
    estimator, name = case.split()

    @jax.jit
    def one(theta, key):
        given = problem(theta, PRODUCTS[name])
        return ESTIMATORS[estimator](key, *given, num_particles=4).value.sum()

    both = jax.vmap(jax.value_and_grad(one), (None, 0))
    assert for_cuda(both, jnp.zeros(2), jax.random.split(KEY, 3)) == {"HIGHEST"}
    assert for_cuda(PRODUCTS[name], jnp.zeros(2)) == {"DEFAULT"}


@pytest.mark.slow
def test_a_batching_rule_has_only_full_products():
    def one(key):
        return uis.coupling_uis(key, *problem(jnp.zeros(2), batched), num_particles=4)

    assert for_cuda(jax.vmap(one), jax.random.split(KEY, 3)) == {"HIGHEST"}


def test_a_users_own_choice_stands():
    def in_context(x):
        with jax.default_matmul_precision("high"):
            return product(x)

    for times in (lambda x: jnp.dot(DESIGN, x, precision="high"), in_context):

        def one(key, times=times):
            return block(key, *problem(jnp.zeros(2), times), num_particles=4)

        assert for_cuda(one, KEY) == {"HIGH", "HIGHEST"}


def regression(y):
    beta = numpyro.sample("beta", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
    numpyro.sample("y", dist.Normal(forward(beta)), obs=y)


def one_posterior():
    log_density, start, constrain = uis.integrations.numpyro.from_model(
        regression, np.ones(2)
    )
    uis.estimate(KEY, log_density, uis.proposals.laplace(log_density, start), constrain)


def with_a_foreign_proposal():
    uis.evidence(KEY, *problem(jnp.zeros(2), backward)[:2])


def fitted_and_annealed():
    log_density = problem(jnp.zeros(2), forward)[0]
    uis.proposals.annealed(
        KEY, log_density, uis.proposals.fit(KEY, log_density, jnp.zeros(2))
    )


@pytest.mark.parametrize(
    "call", [with_a_foreign_proposal, one_posterior, fitted_and_annealed]
)
@pytest.mark.slow
@pytest.mark.ci_rows("with_a_foreign_proposal")
def test_all_that_an_eager_call_compiles_has_only_full_products(call, tmp_path):
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        call()
    finally:
        jax.config.update("jax_dump_ir_to", "")
    modules = [path.read_text(encoding="utf-8") for path in tmp_path.glob("*.mlir")]
    assert precisions("\n".join(modules)) == {"HIGHEST"}
