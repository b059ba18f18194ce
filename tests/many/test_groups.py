"""Reading rows and labels, and the mistakes that spoil every problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._many.groups import choose_widths
from jaxuis._many.tables import read_groups
from problems.optional import lazy
from tests.support import KEY, standard

pandas = lazy("pandas")

KINDS = [
    st.integers(-3, 3),
    st.text("ab", max_size=2),
    st.tuples(st.booleans(), st.integers(0, 2)),
]


@given(st.one_of(st.lists(kind, min_size=1, max_size=30) for kind in KINDS))
def test_each_group_gets_its_own_rows_and_repeats_one_as_padding(labels):
    groups = read_groups({"row": np.arange(len(labels))}, labels)
    assert list(groups.labels) == sorted(set(labels))
    rows, counts = groups.padded(np.arange(len(groups)), len(labels))
    for label, own, count in zip(groups.labels, rows["row"], counts, strict=True):
        assert list(own[:count]) == [i for i, x in enumerate(labels) if x == label]
        assert set(own[count:]) <= {own[count - 1]}


@given(
    st.lists(
        st.tuples(st.integers(1, 10**5), st.integers(1, 3000)), min_size=1, max_size=12
    )
)
def test_a_few_widths_hold_every_group_with_little_padding(kinds):
    sizes = np.repeat(*zip(*kinds, strict=True))
    widths = choose_widths(sizes, row_size=1)
    padded = widths[np.searchsorted(widths, sizes)]
    assert np.all(padded >= sizes) and len(widths) <= 6
    assert padded.sum() < 3 * sizes.sum() + 10**6


def test_one_long_group_does_not_pad_many_pairs():
    assert list(choose_widths(np.r_[[2] * 5000, 10_000], 1)) == [2, 10_000]
    assert list(choose_widths(np.r_[[2] * 50, 100], 1)) == [100]


def test_a_gap_is_found_in_any_kind_of_array():
    data = [np.ma.masked_equal([1, 2, 3, 4], 2), [0.5, 1.0, None, 2.0]]
    groups = read_groups(data, None)
    assert list(groups.has_gap) == [0, 1, 1, 0]
    assert groups.rows[0].dtype.kind == "i"


@pytest.mark.slow
def test_a_dataframe_is_a_dict_of_its_numeric_columns():
    counts = pandas.array([1, None, 3], dtype="Int64")
    table = pandas.DataFrame(
        {"who": ["b", "a", "b"], "count": counts, "x": 0.5}, [7, 2, 1]
    )
    groups = read_groups(table, "who")
    assert list(groups.labels) == ["a", "b"] and groups.rows.keys() == {"count", "x"}
    assert groups.rows["count"].dtype.kind == "i"
    assert list(groups.have_any(groups.has_gap)) == [True, False]
    with pytest.raises(ValueError, match="label"):
        read_groups(table, pandas.array(["a", None, "b"], dtype="string"))


def normal(x, y):
    return -((y - x) ** 2) / 2


MISTAKES = {
    "at least one row": {"data": np.zeros(0)},
    "the same number": {"data": (np.zeros(2), np.zeros(3))},
    r"has the shapes \(\)": {"data": 1.0},
    "one label for each of the 3 rows": {"groups": [0, 1]},
    "a label is missing": {"groups": [0, 1, np.nan]},
    "all of one type": {"groups": [0, "a", 1]},
    "no column 'who'": {"groups": "who"},
    "must hold numbers": {"data": np.array(["a", "b"])},
    "'who' must hold numbers": {
        "data": {"who": ["a", "b"], "y": [1, 2]},
        "groups": "who",
        "log_likelihood": lambda x, row: x * row["who"],
    },
    r"log_likelihood must return a scalar.*\(2,\)": {"data": np.zeros((3, 2))},
    "log_prior must return a scalar": {"log_prior": jnp.atleast_1d},
    "initial_position must be finite": {"initial_position": np.nan},
    "at least one number": {"f": lambda x: ()},
    "must be real": {"f": lambda x: 1j * x},
    "tolerance must be positive": {"tolerance": 0},
    "shaped like f's value": {"tolerance": [0.1, 0.2]},
    "max_cost must be positive": {"max_cost": 0},
    "non-empty list": {"devices": []},
    r"jax.random.key\(3\)": {"key": 3},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_that_affects_every_problem_raises_at_once(message):
    given = {"key": KEY, "log_prior": standard, "log_likelihood": normal}
    given |= {"data": np.zeros(3), "initial_position": 0.0, **MISTAKES[message]}
    with pytest.raises((TypeError, ValueError), match=message):
        uis.estimate_each(**given)


def test_under_jit_it_names_the_pure_functions():
    with pytest.raises(TypeError, match="integrate"):
        jax.jit(lambda y: uis.evidence_each(KEY, standard, normal, y, 0.0))(np.zeros(3))
