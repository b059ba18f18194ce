"""Published data that no package ships, against reference answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuis as uis
from problems import evidences, posteriors
from problems.reference_data import read_csv
from tests.support import (
    KEY,
    TOLERANCE,
    assert_biased,
    assert_log_evidence,
    assert_unbiased,
)

pytestmark = [pytest.mark.heavy, pytest.mark.slow]
FIT_KEY = jax.random.key(1)


@pytest.mark.parametrize("model", [0, 1])
def test_radiata_pine_evidence(model):
    log_density, _, truth, *_ = evidences.radiata(model)
    proposal = uis.proposals.laplace(log_density, {"a": 0, "b": 0, "log_tau": 0})
    assert_log_evidence((log_density, proposal), truth, 50_000)


@pytest.mark.exhaustive
def test_hpv_cut_posterior_in_one_compiled_program():
    table = read_csv("hpv/hpv.csv")
    # By scrambled Sobol' draws of φ, and Gauss-Hermite quadrature in θ.
    truth = [-1.7085415, 13.7091387], np.array([1.9e-5, 4e-4])

    def one(key):
        outer_key, key = jax.random.split(key)
        phi = jax.random.beta(
            outer_key, 1 + table["nhpv"], 1 + table["Npart"] - table["nhpv"]
        )

        def log_density(theta):
            log_rate = np.log(table["Npop"] / 1000) + theta[0] + theta[1] * phi
            return (
                jnp.sum(table["ncases"] * log_rate - jnp.exp(log_rate))
                - theta @ theta / 2000
            )

        proposal = uis.proposals.laplace(log_density, jnp.zeros(2))
        # The outer noise is large, so the control is a proposal that is a little off.
        mode, covariance = proposal.info.mode, proposal.info.covariance
        shifted = uis.proposals.student_t(
            mode + proposal.info.scale_factor[:, 0], covariance=covariance
        )
        return [
            uis.coupling_uis(key, log_density, proposal, num_particles=5),
            uis.coupling_uis(key, log_density, shifted, num_particles=2),
            uis.snis(key, log_density, shifted, num_particles=2),
        ]

    *unbiased, control = jax.jit(lambda key: uis.replicate(one, key, 30_000))(KEY)
    for batch in unbiased:
        assert_unbiased(batch.value, *truth)
    assert_biased(control.value, *truth)


def assert_matches(summary, reference):
    mean, error = (
        posteriors.in_stan_order(x, reference)
        for x in (summary.mean, summary.standard_error)
    )
    assert summary.warnings == ()
    np.testing.assert_array_less(
        np.abs(mean - reference["mean"]),
        TOLERANCE * np.hypot(error, reference["mcse_mean"]),
    )
    np.testing.assert_array_less(error, np.array(reference["sd_from_draws"]) / 100)


@pytest.mark.parametrize("name", posteriors.MODELS)
@pytest.mark.ci_rows("kidiq-kidscore_momiq")
def test_posteriordb_with_default_settings(name):
    # A jitter of 1e-10 is lost in float32.
    with jax.enable_x64(name.startswith("gp")):
        (log_density, start, constrain), reference = posteriors.load(name)
        proposal = uis.proposals.fit(FIT_KEY, log_density, start)
        assert_matches(uis.estimate(KEY, log_density, proposal, constrain), reference)


@pytest.mark.exhaustive
def test_plain_laplace_is_enough_for_kidiq():
    (log_density, start, constrain), reference = posteriors.load("kidiq")
    proposal = uis.proposals.laplace(log_density, start)
    assert_matches(uis.estimate(KEY, log_density, proposal, constrain), reference)


@pytest.mark.parametrize("name", ["eight_schools", "gp_pois_regr"])
@pytest.mark.exhaustive
def test_plain_laplace_gets_a_warning_where_it_fails(name, x64):
    (log_density, start, constrain), _ = posteriors.load(name)
    summary = uis.estimate(
        KEY, log_density, uis.proposals.laplace(log_density, start), constrain
    )
    assert "cannot be trusted" in summary.warnings[0]
