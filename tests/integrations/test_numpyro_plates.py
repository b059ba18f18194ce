"""`hierarchical` of a NumPyro model of all the data."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxuis.integrations.numpyro import hierarchical
from problems import hierarchies
from tests.support import KEY, TOLERANCE

pytestmark = [pytest.mark.slow, pytest.mark.heavy]
RNG = np.random.default_rng(0)
CODES = RNG.permutation(np.repeat(np.arange(12), RNG.integers(1, 6, 12)))
DATA = {"site": CODES, "y": RNG.normal(RNG.normal(0, 2, 12)[CODES])}


def visits(site, y, change=lambda x: x):
    sd = numpyro.sample("sd", dist.HalfNormal(3.0))
    with numpyro.plate("sites", 12):
        z = numpyro.sample("z", dist.Normal())
        level = numpyro.deterministic("level", sd * z)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(change(level)[site]), obs=y)


def test_uneven_groups_that_are_looked_up_by_their_codes():
    sd, sizes = np.linspace(0.002, 12, 3000), np.bincount(CODES)[:, None]
    means = np.bincount(CODES, DATA["y"])[:, None] / sizes
    within = np.bincount(CODES, stats.norm.logpdf(DATA["y"], means[CODES, 0]))[:, None]
    log_zs = stats.norm.logpdf(means, 0, np.sqrt(sd**2 + 1 / sizes))
    log_zs += within + np.log(2 * np.pi / sizes) / 2
    levels = means * sd**2 / (sd**2 + 1 / sizes)
    exact = hierarchies.on_grid(
        [sd], stats.halfnorm.logpdf(sd, 0, 3), log_zs, levels=levels
    )

    found = hierarchical(KEY, visits, "sites", DATA, groups="site")
    groups, evidence, folds = found.posteriors, found.evidence, found.leave_one_out()
    assert found.warnings == () and groups.mean["z"].shape == (12,)
    for value, error, truth in (
        (found.mean["sd"], found.standard_error["sd"], exact.mean),
        (groups.mean["level"], groups.standard_error["level"], exact.more["levels"]),
        (evidence.mean, evidence.standard_error, exact.log_z),
        (folds.elpd, folds.monte_carlo_error, exact.elpd),
    ):
        assert np.all(np.abs(value - truth) < TOLERANCE * error)


@pytest.mark.exhaustive
def test_eight_schools_in_the_centred_form():
    def schools(y, sigma):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", len(y)):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, sigma), obs=y)

    problem = hierarchies.schools(is_centred=True)
    found, exact = (
        hierarchical(KEY, schools, "school", problem.model.data),
        problem.exact(),
    )
    assert found.warnings == ()
    assert (
        abs(found.evidence.mean - exact.log_z)
        < TOLERANCE * found.evidence.standard_error
    )
    gaps = np.abs(found.posteriors.mean["theta"] - exact.more["effects"])
    assert np.all(gaps < TOLERANCE * found.posteriors.standard_error["theta"])


def centred_across_groups(site, y):
    visits(site, y, lambda level: level - level.mean())


def with_a_factor(site, y):
    visits(site, y)
    numpyro.factor("penalty", jnp.array(-1.0))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "plate", "data", "message"),
    [
        (visits, "site", DATA, r"the plates \['sites', 'rows'\]"),
        (visits, "sites", DATA | {"site": CODES + 1}, "codes from 0"),
        (centred_across_groups, "sites", DATA, "nothing across groups"),
        (with_a_factor, "sites", DATA, "not a hyperprior times"),
    ],
)
def test_a_model_that_is_not_a_sum_over_groups_is_refused(model, plate, data, message):
    with pytest.raises(ValueError, match=message):
        hierarchical(KEY, model, plate, data, groups="site")
