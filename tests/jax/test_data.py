"""Users' data mean the same in every container, and in every call."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuis as uis
from jaxuis._blocks.draws import as_draws
from jaxuis._jax import data
from jaxuis.integrations.numpyro import from_model
from jaxuis.proposals import from_draws, normal
from problems.optional import lazy
from tests.support import assert_log_evidence

arviz = lazy("arviz")
pd = lazy("pandas")
xr = lazy("xarray")

pytestmark = pytest.mark.slow


def containers(items):
    """The same numbers, with None for a gap, in each form that users have."""
    floats = np.array(items, float)
    masked = np.ma.masked_array(np.nan_to_num(floats, nan=-9), np.isnan(floats))
    return {
        "NaN": floats,
        "None": items,
        "objects": np.array(items, object),
        "masked": masked,
        "masked items": list(masked),
        "Series": pd.Series(floats),
        "nullable": pd.Series(items, dtype="Float64"),
        "NA": pd.Series(items, dtype="Float64").tolist(),
        "xarray": xr.DataArray(floats, dims="time"),
    }


@given(st.lists(st.none() | st.floats(-1e9, 1e9), min_size=1, max_size=6))
def test_every_container_reads_alike_and_loses_no_digit(items):
    for name, container in containers(items).items():
        found = data.read_array(name, container)
        np.testing.assert_array_equal(found, np.array(items, float), name)


def walk(observations):
    def step(x, t):
        return normal(x)

    return uis.state_space(normal(0.0), step, step, observations)


def test_a_gap_is_a_gap_in_a_series():
    items, path = [0.4, None, 3, 2], np.array([0.1, -0.4, 0.6, 1.2])
    exact = stats.norm.logpdf(np.diff(path, prepend=0)).sum()
    exact += np.nansum(stats.norm.logpdf(np.array(items, float), path))
    for name, container in containers(items).items():
        assert jax.jit(walk(container)[0])(path) == pytest.approx(exact, 1e-5), name
    traced = jax.jit(lambda items: walk(items)[0](path))(items)
    assert traced == pytest.approx(exact, 1e-5)


def test_the_likelihood_of_a_masked_series():
    times = np.array([0, 2, 3])
    covariance = 1 + np.minimum.outer(times, times) + np.eye(3)
    truth = stats.multivariate_normal(cov=covariance).logpdf([0.4, 3, 2])
    assert round(truth, 3) == -5.396
    assert_log_evidence(walk(np.ma.masked_equal([0.4, 0, 3, 2], 0)), truth, 20_000)


def test_tables_datasets_and_integers():
    table = pd.DataFrame({"a": [1, None], "b": [0.5, 2]}).convert_dtypes()
    np.testing.assert_array_equal(data.read_array("", table), [[1, 0.5], [np.nan, 2]])
    dataset = xr.Dataset({"a": ("time", [1.0, np.nan])})
    assert data.read("", dataset).is_seen["a"].tolist() == [True, False]
    values, is_seen = data.read("", np.ma.masked_equal([2**24 + 1, -1], -1))
    assert values.dtype.kind == "i" and is_seen.tolist() == [True, False]
    with pytest.raises(TypeError, match="observations must hold numbers"):
        walk(pd.DataFrame({"day": pd.date_range("2020", periods=2), "y": [1, 2]}))
    with pytest.raises(ValueError, match="one shape"):
        walk([[1, 2], [3]])


def observed(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y)


CALLS = {
    "check_weights": uis.diagnostics.check_weights,
    "effective_sample_size": uis.diagnostics.effective_sample_size,
    "burn_in": uis.diagnostics.burn_in,
    "median_of_means": lambda x: uis.robust.median_of_means(x, 0.5),
    "from_draws": lambda x: from_draws(x).log_prob(2.0),
    "from_model": lambda x: from_model(observed, x).log_density({"x": 0.5}),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore")
def test_each_call_treats_them_as_it_treats_nan(name):
    def outcome(container):
        try:
            return str(CALLS[name](container))
        except (ValueError, RuntimeError) as error:
            return str(error)

    whole = np.linspace(1, 5, 40).tolist()
    found = [
        {kind: outcome(x) for kind, x in containers(items).items()}
        for items in (whole, [None, *whole[1:]])
    ]
    assert found[0]["NaN"] != found[1]["NaN"]
    for outcomes in found:
        assert outcomes == dict.fromkeys(outcomes, outcomes["NaN"])


CHAINS = np.random.default_rng(0).standard_normal((2, 50, 13))
SITES = {"a": CHAINS[..., 0], "b": CHAINS[..., 1:].reshape(2, 50, 4, 3)}
FLAT = jax.tree.map(lambda x: x.reshape(100, *x.shape[2:]), SITES)


def inference_data(sites):
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(sites if is_old else {"posterior": sites})


def test_draws_are_read_by_the_names_of_their_axes_and_columns():
    posterior = inference_data(SITES).posterior
    columns = {f"b[{i + 1},{j + 1}]": FLAT["b"][:, i, j] for j, i in np.ndindex(3, 4)}
    counters = {"chain": np.arange(100) // 50, "draw": np.arange(100) % 50}
    table = pd.DataFrame({**counters, "lp__": 0.0, "a": FLAT["a"], **columns})
    for draws, expected in [
        (arviz.extract(inference_data({"b": SITES["b"]})), {"b": FLAT["b"]}),
        (posterior["b"].transpose(..., "draw", "chain"), {"b": FLAT["b"]}),
        (posterior["a"], {"a": FLAT["a"]}),
        ({"a": posterior["a"].T, "b": posterior["b"]}, FLAT),
        (table, FLAT),
        (lazy("polars").from_pandas(table), FLAT),
        (lazy("pyarrow").table(table), FLAT),
    ]:
        jax.tree.map(np.testing.assert_array_equal, as_draws(draws), expected)
    assert from_draws(table).sample(jax.random.key(0), 5)["b"].shape == (5, 4, 3)
    with pytest.raises(ValueError, match="columns of 'b' do not fill"):
        from_draws(table.drop(columns="b[2,2]"))


def test_what_holds_only_draws_in_order_stays_a_plain_array():
    table = pd.DataFrame(CHAINS[0, :, :2], columns=["a", "b"])
    np.testing.assert_array_equal(as_draws(table), table)
    assert as_draws(table, needs_names=True).keys() == {"a", "b"}
    variable = inference_data(SITES).posterior["b"]
    np.testing.assert_array_equal(as_draws(variable, 2), FLAT["b"])
    assert jnp.shape(from_draws(table).sample(jax.random.key(0), 5)) == (5, 2)
