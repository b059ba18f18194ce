"""Memory follows the data, and not the data times the number of particles."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import pytest

import jaxuis as uis
from jaxuis._jax import sizing
from tests.support import KEY, run_python, scratch_bytes, slow_but

ROWS = jnp.linspace(-1, 1, 10**6)
PROPOSAL = uis.proposals.student_t(0.0)
CALLS = {
    "snis": lambda *problem: uis.snis(*problem, num_particles=5000).value,
    "snis_loo": lambda *problem: uis.snis_loo(*problem, num_particles=5000).value,
    "coupling_uis": lambda *p: uis.coupling_uis(*p, num_particles=5000).value,
    "log_weights": lambda *problem: uis.diagnostics.log_weights(*problem[:3], 5000),
    "snis_asymptotics": lambda *p: uis.diagnostics.snis_asymptotics(*p, num_draws=5000),
}


def call(name, rows):
    def log_density(x):  # the sort stops XLA from fusing the rows away
        return -(x**2) - jnp.sort(jnp.sin(rows * x))[len(rows) // 4]

    return CALLS[name](KEY, log_density, PROPOSAL, lambda x: jnp.sort(rows * x))


@pytest.mark.parametrize("name", slow_but(CALLS, "snis"))
def test_many_particles_on_a_million_rows(name):
    assert scratch_bytes(lambda rows: call(name, rows), ROWS) < 2**30


@pytest.mark.parametrize("name", ["snis", "snis_asymptotics"])
@pytest.mark.slow
def test_a_few_particles_at_a_time_give_the_same_answer(name, monkeypatch):
    expected = call(name, ROWS[::100_000])
    monkeypatch.setattr(sizing, "fitting_in_memory", lambda size, _: min(size, 77))
    chex.assert_trees_all_close(
        call(name, ROWS[::100_000]), expected, rtol=1e-3, atol=1e-5
    )


@pytest.mark.slow
def test_a_hessian_on_a_million_rows():
    def mode(rows):
        def log_density(x):
            return -x @ x - jnp.sum(jnp.cos(jnp.cumsum(rows * x.sum())))

        return uis.proposals.laplace(log_density, jnp.zeros(400)).info.mode

    assert scratch_bytes(mode, ROWS) < 2**29


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_annealing_kernel_with_a_proposal_for_each_replicate():
    def memory(kernel):
        def one(key, centre):
            proposal = uis.proposals.normal(jnp.full(50, centre))
            block = uis.annealed_block(lambda x: -x @ x, proposal, kernel=kernel)
            return uis.debias(key, block).value

        return scratch_bytes(jax.vmap(one), jax.random.split(KEY, 2000), jnp.ones(2000))

    by_default, by_mala = memory(None), memory(lambda d, _: blackjax.mala(d, 0.1))
    # Each replicate does hold a mass matrix of its own.
    assert by_default < by_mala + 2 * 2000 * 50 * 50 * 4


@pytest.mark.parametrize(("rows", "f"), [(10**6, "slope"), (10**5, "predictions")])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_whole_call_on_many_rows_stays_under_two_gigabytes(rows, f):
    megabytes = float(run_python("-m", "tests.programs.large_data", rows, f))
    assert megabytes < 2000


GRADIENTS = {
    "likelihood_loss": lambda *p, **n: uis.likelihood_loss(*p[:3], **n),
    "log_normalizer": lambda *p, **n: uis.log_normalizer(*p[:3], **n),
    "coupling_uis": uis.coupling_uis,
    "snis": uis.snis,
}


def loss(name, shift, key, rows, num_particles):
    def log_density(x):  # the running sum stops XLA from fusing the rows away
        return -(x**2) - jnp.mean(jnp.cos(jnp.cumsum(rows * (x - shift)) / len(rows)))

    def f(x):
        return jnp.sin(jnp.cumsum(rows * (x + shift)) / len(rows))

    result = GRADIENTS[name](key, log_density, PROPOSAL, f, num_particles=num_particles)
    return result.value.mean()


def in_a_batch(name, rows, count):
    """The gradient of a batch's mean loss, and the mean of a batch of gradients."""

    def one(shift, key):
        return loss(name, shift, key, rows, 8)

    keys = jax.random.split(KEY, count)
    inside = jax.grad(lambda shift: jax.vmap(one, (None, 0))(shift, keys).mean())(0.5)
    return inside, jax.vmap(jax.grad(one), (None, 0))(0.5, keys).mean()


@pytest.mark.parametrize("name", slow_but(GRADIENTS, "likelihood_loss"))
def test_a_gradient_on_a_million_rows(name):
    def slope(shift, rows):
        return jax.grad(loss, 1)(name, shift, KEY, rows, 500)

    assert scratch_bytes(slope, 0.5, ROWS) < 2**30


@pytest.mark.parametrize("name", ["likelihood_loss", "log_normalizer"])
@pytest.mark.slow
@pytest.mark.ci_rows("likelihood_loss")
def test_a_batch_of_gradients_on_a_million_rows(name):
    assert scratch_bytes(lambda rows: in_a_batch(name, rows, 300), ROWS) < 2**30


@pytest.mark.parametrize("name", ["coupling_uis", "snis"])
@pytest.mark.slow
@pytest.mark.ci_rows("snis")
def test_a_gradient_in_small_parts_is_the_same(name, monkeypatch):
    expected = in_a_batch(name, ROWS[::100_000], 7)
    monkeypatch.setattr(sizing, "fitting_in_memory", lambda size, _: min(size, 3))
    monkeypatch.setattr(sizing, "is_bulky", lambda _: True)
    found = in_a_batch(name, ROWS[::100_000], 7)
    chex.assert_trees_all_close(found, expected, rtol=1e-3, atol=1e-5)
