"""The engine's run, on a proposal that is far too poor for plain averages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxuis._engine import run
from jaxuis._engine.adapt import Adapted, Origin
from jaxuis._engine.mixtures import Mixture
from jaxuis._engine.pilot import Pilot
from jaxuis._jax import trees
from jaxuis._jax.closures import hoist
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.problem import Form, Problem
from tests.support import KEY, TOLERANCE, assert_biased


def log_density(x):  # the log of a Gamma(3) draw, cut so that some blocks are empty
    return jnp.where((x[0] > 0) & (x[0] < 2), 3 * x[0] - jnp.exp(x[0]), -jnp.inf)


@pytest.mark.parametrize("answer", ["mean", "log_z"])
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.ci_rows("mean")
def test_the_chains_remove_the_bias_of_a_poor_proposals_blocks(answer):
    width, start = int(answer == "mean"), jnp.zeros(1)
    evaluate = hoist(lambda x: (log_density(x), x[:width]), start)
    problem = Problem(
        hoist(log_density, start), evaluate, Form.of(evaluate, 1, not width, False)
    )
    components = jax.vmap(Component.of)(jnp.full((4, 1), -3.0), jnp.ones((4, 1, 1)))
    origin = Origin(jnp.zeros(()), jnp.zeros(width), jnp.ones(width))
    pilot = Pilot(*[jnp.ones(1)] * len(Pilot._fields))
    x, step = np.linspace(0.00005, 1.99995, 20_000, retstep=True)
    logs = 3 * x - np.exp(x)
    truth = special.softmax(logs) @ x if width else special.logsumexp(logs, b=step)

    @jax.jit
    def both(count):
        adapted, pilots = jax.tree.map(
            lambda x: jnp.stack([x] * 3), (Adapted(components, origin), pilot)
        )
        sizes, keys = jnp.array([40_000, 0, 5000]), jax.random.split(KEY, 4000)
        runs = run.run(keys[:3], lambda _: problem, adapted, count, pilots, sizes, 4096)
        mixture = Mixture.of(components, count, problem.form.df)
        blocks = jax.vmap(lambda key: run.block(key, problem, mixture, origin))(keys)
        return runs, blocks

    for count in (1, 4):
        runs, (log_z, value) = both(count)
        assert runs.cost[1] == 0 and runs.cost[0] > 4 * runs.cost[2] > 0
        runs = trees.take(runs, slice(None, None, 2))
        assert not runs.reason.any()
        assert np.all(abs(runs.mean - truth) < TOLERANCE * runs.standard_error)
        plain = value.moments[:, 0, 0] if width else log_z
        assert_biased(plain[log_z > -np.inf], truth)
