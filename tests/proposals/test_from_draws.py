"""Proposals from another sampler's draws."""

import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxuis as uis
from jaxuis import proposals
from problems import hard_targets
from problems.optional import lazy
from tests.support import (
    KEY,
    assert_biased,
    assert_unbiased,
)

arviz = lazy("arviz")

NOISE = np.random.default_rng(0).standard_normal((400, 3)).astype(np.float32)


def test_from_draws_finds_two_modes_and_one_normal():
    rng, target = np.random.default_rng(0), hard_targets.two_modes()
    centres = rng.choice([3, -3], (4000, 1), p=[0.3, 0.7])
    proposal = proposals.from_draws(centres + 0.5 * rng.standard_normal((4000, 5)))
    log_weights = uis.diagnostics.log_weights(KEY, target.log_density, proposal)
    assert uis.diagnostics.check_weights(log_weights).ess_fraction > 0.6
    assert_unbiased(np.exp(log_weights), 1)
    assert_biased(log_weights, 0)
    plain = proposals.from_draws(rng.standard_normal((4000, 5)))
    assert plain.sample.args[0].num_components == 3  # one, and its two defences


@pytest.mark.slow
def test_from_draws_reads_every_container_alike():
    chains = np.random.default_rng(0).standard_normal((2, 100, 3)).astype(np.float32)
    sites = {"a": chains[..., 0], "b": chains[..., 1:]}
    flat = jax.tree.map(lambda x: x.reshape(200, *x.shape[2:]), sites)
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(sites if is_old else {"posterior": sites})
    expected = proposals.from_draws(flat).log_prob({"a": 1.0, "b": jnp.ones(2)})
    for proposal in (
        proposals.from_draws(sites, num_batch_axes=2),
        proposals.from_draws(data),
        proposals.from_draws(data.posterior),
        proposals.from_draws(arviz.extract(data)),
        proposals.from_draws(blackjax.mcmc.hmc.HMCState(flat, np.zeros(200), flat)),
        pickle.loads(pickle.dumps(proposals.from_draws(flat))),
    ):
        assert proposal.log_prob({"a": 1.0, "b": jnp.ones(2)}) == expected


@pytest.mark.parametrize(
    ("draws", "error", "message"),
    [
        (NOISE.reshape(4, 100, 3), ValueError, "num_batch_axes=2"),
        (np.repeat(NOISE[:4], 100, axis=0), ValueError, "4 distinct draws"),
        (special.softmax(NOISE, axis=1), ValueError, "lie on a plane"),
        ({"a": NOISE, "b": np.ones(400)}, ValueError, "lie on a plane"),
        ({"a": NOISE, "b": NOISE[:9]}, ValueError, "same axes"),
        ({"a": NOISE, "k": np.arange(400)}, TypeError, "must be real"),
        (np.where(NOISE > 2, np.nan, NOISE), ValueError, "NaN"),
    ],
)
def test_bad_draws_name_the_cure(draws, error, message):
    with pytest.raises(error, match=message):
        proposals.from_draws(draws)
