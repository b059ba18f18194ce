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
def test_a_whole_call_on_many_rows_stays_under_two_gigabytes(rows, f):
    megabytes = float(run_python("-m", "tests.programs.large_data", rows, f))
    assert megabytes < 2000
