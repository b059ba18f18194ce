"""Leave-one-out for NumPyro models, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxuis as uis
from tests.support import KEY, TOLERANCE

pytestmark = pytest.mark.slow
leave_one_out = uis.integrations.numpyro.leave_one_out

COUNTS = np.array([3, 0, 4, 1, 30, 2])
SEEN = np.arange(6) != 1


def model(counts, how=None):
    rate = numpyro.sample("rate", dist.Exponential(1.0))
    numpyro.sample("other", dist.Poisson(rate), obs=5)
    law = dist.Poisson(rate)
    with numpyro.handlers.mask(mask=SEEN if how == "handler" else True):
        law = law.expand([6]).mask(SEEN) if how == "law" else law
        numpyro.sample(
            "count", law.expand([6]).to_event(1) if how == "event" else law, obs=counts
        )


def assert_exact(found, counts):
    """Given the others, a count is negative binomial."""
    shape, rate = 6 + counts.sum() - counts, 1 + len(counts)
    exact = stats.nbinom.logpmf(counts, shape, rate / (rate + 1))
    assert found.warnings == ()
    assert np.all(abs(found.pointwise - exact) < TOLERANCE * found.pointwise_error)


MASKED = {
    "nan": (np.where(SEEN, COUNTS, np.nan),),
    "jax_nan": (jnp.where(SEEN, COUNTS, np.nan),),
    "array": (np.ma.masked_array(COUNTS, ~SEEN),),
    "handler": (COUNTS, "handler"),
    "law": (np.where(SEEN, COUNTS, -1), "law"),
}


@pytest.mark.parametrize("name", MASKED)
@pytest.mark.exhaustive
def test_only_the_named_sites_rows_that_are_seen_are_folds(name):
    found = leave_one_out(KEY, model, "count", args=MASKED[name])
    assert_exact(found, COUNTS[SEEN])
    assert list(found.labels) == [0, 2, 3, 4, 5] and found.is_hard[3]


@pytest.mark.exhaustive
def test_draws_give_the_proposal_and_a_matrix_of_rows_has_groups():
    counts = COUNTS.reshape(3, 2)
    posterior = uis.integrations.numpyro.from_model(model, counts)
    draws = posterior.unconstrain(
        {"rate": np.random.default_rng(0).gamma(46, 1 / 8, 2000)}
    )
    found = leave_one_out(
        *(KEY, model, "count"),
        kwargs={"counts": counts},
        groups=np.arange(6).reshape(3, 2),
        proposal=uis.proposals.from_draws(draws),
    )
    assert_exact(found, COUNTS)


@pytest.mark.exhaustive
def test_obs_mask_leaves_its_gaps_out():
    def normal(values):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Normal(mean), obs=values, obs_mask=SEEN[:3])

    found = leave_one_out(KEY, normal, "y", args=(np.array([1.0, 0, 2]),))
    exact = stats.norm.logpdf([1, 2], [1, 0.5], 1.5**0.5)
    assert np.all(abs(found.pointwise - exact) < TOLERANCE * found.pointwise_error)


@pytest.mark.parametrize(
    ("site", "how", "message"),
    [
        ("rate", None, r"no observed site 'rate'.*\['other', 'count'\]"),
        ("count", "event", "plate"),
    ],
)
def test_a_site_with_no_rows_is_refused(site, how, message):
    with pytest.raises(ValueError, match=message):
        leave_one_out(KEY, model, site, args=(COUNTS, how))


def regression(y, level=0, other=None):
    means = numpyro.sample("means", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(means[level]), obs=y)
    if other is not None:
        numpyro.sample("other", dist.Normal(means[0]), obs=other)


def test_data_that_the_law_broadcasts_are_refused():
    args = np.arange(10.0)[:, None], np.zeros(10, int)
    with (
        pytest.warns(UserWarning, match="under all 10 laws"),
        pytest.raises(ValueError, match=r"\(10, 1\).*\(10, 10\)"),
    ):
        leave_one_out(KEY, regression, "y", args=args)


@pytest.mark.parametrize("code", [2, -1])
def test_a_code_out_of_range_is_named(code):
    args = np.array([np.nan, 1, 2, 3]), np.array([code, 1, code, 0])
    with pytest.raises(IndexError, match=f"For row 2, .* index {code}"):
        leave_one_out(KEY, regression, "y", args=args)


@pytest.mark.exhaustive
def test_two_sites_are_left_out_together():
    both = np.array([[0.5, 1.0, -0.3, 2.0], [1.5, np.nan, 0.2, 0.9]])
    found = leave_one_out(KEY, regression, ["y", "other"], args=(both[0], 0, both[1]))

    def log_z(values):
        values = values[~np.isnan(values)]
        return stats.multivariate_normal(cov=1 + np.eye(len(values))).logpdf(values)

    exact = [log_z(both) - log_z(np.delete(both, i, axis=1)) for i in range(4)]
    assert np.all(abs(found.pointwise - exact) < TOLERANCE * found.pointwise_error)
    with pytest.raises(ValueError, match="same rows"):
        leave_one_out(KEY, regression, ["y", "other"], args=(both[0], 0, both[1, :3]))
