"""A NumPyro model of one problem's data, for many problems."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

from jaxuis.integrations.numpyro import from_model_each
from tests.support import KEY, TOLERANCE

pytestmark = pytest.mark.slow

WARDS = np.random.default_rng(0).integers(0, 12, 60)
COUNTS = np.random.default_rng(1).poisson(3, 60)


def assert_agrees(mean, error, truth):
    assert np.all(np.abs(mean - truth) < TOLERANCE * error)


def test_uneven_groups_come_out_on_the_constrained_scale_with_their_evidence():
    def model(count):
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        numpyro.deterministic("wait", 1 / rate)
        numpyro.deterministic("residuals", count - rate)
        with numpyro.plate("days", len(count)):
            numpyro.sample("count", dist.Poisson(rate), obs=count)

    counts = np.where(WARDS == 0, -1, COUNTS)  # one ward's data are impossible
    wards = from_model_each(model, {"ward": WARDS, "count": counts}, groups="ward")
    shape, rate = 1 + np.bincount(WARDS, COUNTS)[1:], 1 + np.bincount(WARDS)[1:]
    found = wards.estimate(KEY)
    assert found.mean.keys() == {"rate", "wait"}
    assert list(found.reasons) == ["no start"] + [""] * 11
    for name, truth in {"rate": shape / rate, "wait": rate / (shape - 1)}.items():
        assert_agrees(found.mean[name][1:], found.standard_error[name][1:], truth)

    log_z = special.gammaln(shape) - shape * np.log(rate)
    log_z -= np.bincount(WARDS, special.gammaln(COUNTS + 1))[1:]
    found = wards.evidence(KEY)[1:]
    assert_agrees(found.mean, found.standard_error, log_z)


@pytest.mark.exhaustive
def test_a_row_can_be_a_whole_problem_whose_data_set_a_support():
    def model(bound, y):
        x = numpyro.sample("x", dist.Uniform(0, bound))
        numpyro.sample("y", dist.Bernoulli(x / bound), obs=y)

    bounds, y = np.array([1.0, 5, 20]), np.array([[0, 0, 1], [1, 1, 1], [0, 0, 0]])
    found = from_model_each(model, (bounds, y)).estimate(KEY, lambda sites: sites["x"])
    assert_agrees(found.mean, found.standard_error, bounds * (1 + y.sum(axis=1)) / 5)


def centred(y):
    numpyro.sample(
        "y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y - y.mean()
    )


def latent_rows(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0 * y))), obs=y)


def imputing(y):
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(), obs=y, obs_mask=y > 2)


@pytest.mark.parametrize(
    ("model", "message"),
    [(centred, "across rows"), (latent_rows, r"\['x'\]"), (imputing, "y_unobserved")],
)
def test_a_model_that_padding_would_change_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        from_model_each(model, 1.0 * COUNTS, groups=WARDS)


def line(x, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", dist.Normal(slope * x), obs=y)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"Y": [1.0, 2.0]}, "spells its column 'Y'"),
        ({"y": ["1,5", "2"]}, "argument 'y'.*to_numeric"),
        ({"outcome": [1.0, 2.0]}, "Nothing is observed"),
    ],
)
def test_a_response_that_does_not_reach_the_model_is_named(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_model_each(line, {"x": [0.5, 1.0], **column})


UNEVEN = {"g": [0, 0, 1, 1, 1], "y": np.array([1.0, 2, 3, 5, 7])}


def test_only_the_sites_that_hold_rows_are_masked():
    """Both other sites have an axis as long as the largest group."""

    def model(y):
        b = numpyro.sample("b", dist.Normal().expand([3]))
        numpyro.factor("pull", -((b - 4) ** 2) / 2)
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x), obs=y * np.ones((3, 1)))

    found = from_model_each(model, UNEVEN, groups="g").estimate(KEY)
    assert found.warnings == ()
    assert_agrees(found.mean["b"], found.standard_error["b"], 2)
    assert_agrees(found.mean["x"], found.standard_error["x"], [9 / 7, 45 / 10])


ACROSS_ROWS = {
    "mean": lambda x: x - x.mean(),
    "median": lambda x: x - jnp.median(x),
    "length": lambda x: x / len(x),
    "reversed": lambda x: x[::-1],
}
# The smallest group has one row, and the largest a constant x.
MIDDLE = {"x": np.array([1.0, 0, 2, *[3] * 6]), "y": np.array([0.0, -2, 2, *[0] * 6])}
MIDDLE["g"] = [0, 1, 1, *[2] * 6]


@pytest.mark.parametrize("name", ACROSS_ROWS)
@pytest.mark.ci_rows("mean")
def test_padding_is_checked_in_every_group(name):
    with pytest.raises(ValueError, match="across rows"):
        from_model_each(lambda x, y: line(ACROSS_ROWS[name](x), y), MIDDLE, groups="g")


@pytest.mark.exhaustive
def test_work_across_rows_that_padding_does_not_change_is_allowed():
    each = from_model_each(lambda x, y: line(x / x.max(), y), MIDDLE, groups="g")
    found = each.estimate(KEY)
    assert_agrees(found.mean["slope"], found.standard_error["slope"], [0, 1, 0])


@pytest.mark.exhaustive
def test_each_group_has_its_own_param_or_is_refused():
    def model(y):
        x = numpyro.sample("x", dist.Normal(numpyro.param("m", y.mean())))
        numpyro.sample("y", dist.Normal(x), obs=y)

    found = from_model_each(model, np.array([[1.0, 3], [10, 20]])).estimate(KEY)
    assert_agrees(found.mean["x"], found.standard_error["x"], [2, 15])
    with pytest.raises(ValueError, match="across rows"):
        from_model_each(model, UNEVEN, groups="g")


def test_a_code_out_of_range_is_named():
    def model(level, y):
        effects = numpyro.sample("effects", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(effects[level]), obs=y)

    each = from_model_each(model, {**UNEVEN, "level": [0, 1, 0, 2, 1]}, groups="g")
    with pytest.raises(IndexError, match=r"For row 3, .* index 2"):
        each.estimate(KEY)
