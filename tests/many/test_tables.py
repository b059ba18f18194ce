"""A table as users have it gives the result of a clean one, or names what is wrong."""

import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import jaxuis as uis
from jaxuis._many.tables import read_groups, read_table
from problems.optional import lazy
from tests.support import KEY, TOLERANCE

pd, pl, pa = map(lazy, ["pandas", "polars", "pyarrow"])
pytestmark = pytest.mark.slow

LIBRARIES = {
    "dict": dict,
    "pandas": lambda columns: pd.DataFrame(columns),
    "nullable pandas": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "Polars": lambda columns: pl.DataFrame(columns),
    "PyArrow": lambda columns: pa.table(columns),
    "a batch of PyArrow": lambda columns: pa.record_batch(columns),
}


def on_y(x, row):
    return jnp.nansum(norm.logpdf(row["y"], x))


def means(data, log_likelihood=on_y, start=0.0, **options):
    def log_prior(x):
        return norm.logpdf(x).sum()

    return uis.estimate_each(KEY, log_prior, log_likelihood, data, start, **options)


def assert_exact(found, truth):
    assert np.all(found.is_reliable)
    assert np.all(abs(found.mean - np.array(truth)) < TOLERANCE * found.standard_error)


def column_of(data, name="y", allow_missing=False):
    source = read_table(data, None)
    return source.read(lambda rows: rows[name], allow_missing).rows[name]


CELLS = st.sampled_from([st.integers(-99, 99), st.booleans(), st.floats(-9, 9)])


@given(CELLS.flatmap(lambda cell: st.lists(st.none() | cell, min_size=1, max_size=5)))
def test_every_library_gives_the_same_numbers_and_gaps(cells):
    for name, make in LIBRARIES.items():
        table = make({"y": cells, "note": ["text"] * len(cells)})
        found = column_of(table, allow_missing=True)
        np.testing.assert_array_equal(found, np.array(cells, float), name)
        assert list(read_groups(table, None).has_gap) == [x is None for x in cells]


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_gap_among_integers_reaches_a_model_that_skips_it(library):
    table = LIBRARIES[library]({"g": ["a"] * 3, "y": [4, None, 5]})

    def skipping(x, row):
        is_gap = jnp.isnan(row["y"])
        return jnp.where(is_gap, 0, norm.logpdf(jnp.where(is_gap, 0, row["y"]), x))

    assert_exact(means(table, skipping, groups="g", allow_missing=True), 3)


def by_level(x, row):
    return norm.logpdf(row["y"], x[row["level"]])


def coded_tables():
    names, order, y = ["low", "high", None], ["low", "unused", "high"], [2.0, 4.0, 6.0]
    categorical = pd.DataFrame({"level": pd.Categorical(names, order), "y": y})
    yield categorical
    yield {"level": categorical["level"].array, "y": y}
    yield pa.Table.from_pandas(categorical)
    yield pl.DataFrame({"level": pl.Series(names, dtype=pl.Enum(order)), "y": y})
    yield pl.DataFrame({"level": pl.Series([0, 2, None], dtype=pl.UInt8), "y": y})


@pytest.mark.exhaustive
def test_categories_are_codes_in_their_order_and_a_gap_in_an_index_is_missing():
    for table in coded_tables():
        for allow_missing in (False, True):
            found = means(table, by_level, np.zeros(3), allow_missing=allow_missing)
            assert list(found.reasons) == ["", "", "missing data"]
            assert_exact(found[:2], [[1, 0, 0], [0, 0, 2]])


def test_categories_with_no_order_are_sorted_and_numbers_stay_numbers():
    names = pl.Series(["b", "c", "a"], dtype=pl.Categorical)
    assert list(column_of(pl.DataFrame({"y": names}))) == [1, 2, 0]
    assert list(column_of(pd.DataFrame({"y": pd.Categorical([20, 5])}))) == [20, 5]


def test_a_row_may_hold_an_array():
    for make in LIBRARIES.values():
        table = make({"y": [[1.0, 2.0], [3.0, None]]})
        np.testing.assert_array_equal(column_of(table), [[1, 2], [3, np.nan]])


@pytest.mark.exhaustive
def test_what_the_model_does_not_read_is_left_alone():
    table = pd.DataFrame({"y": [2.0, 4.0], 0: [1, 2], "unknown": np.nan})
    table = table.assign(
        ragged=[[1, 2], [3]], mixed=[1, "n/a"], cost=decimal.Decimal(1)
    )
    table = pd.concat([table, table[[0]]], axis=1)
    rows = read_table(table, None).read(lambda rows: rows["y"], False).rows
    assert len(jax.tree.leaves(rows)) == 1
    assert_exact(means(table, jax.jit(on_y)), [1, 2])
    table = pd.DataFrame({0: [2.0, 4.0], "x": 1.0})
    assert_exact(means(table, lambda x, row: on_y(x, {"y": row[0]})), [1, 2])


UNREADABLE = {
    "to_numeric": ["3,5", "4"],
    "astype": [decimal.Decimal("3.5")] * 2,
    "Divide the durations": [datetime.timedelta(1)] * 2,
    "Subtract a start": [datetime.date(2020, 1, 1)] * 2,
    "one shape": [[1, 2], [3]],
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_column_that_cannot_be_read_is_named_with_its_cure(library):
    for cure, cells in UNREADABLE.items():
        with pytest.raises((TypeError, ValueError), match=f"column 'y'.*{cure}"):
            means(LIBRARIES[library]({"x": [1.0, 2.0], "y": cells}))


def test_other_faults_of_a_table_are_named():
    with pytest.raises(TypeError, match=r"column 'y'.*'n/a'"):
        means(pd.DataFrame({"y": [1, "n/a"]}))
    for table in (
        pd.DataFrame([[1, 2, 3]], columns=["y", "y", "x"]),
        pa.table([[1], [2], [3]], ["y", "y", "x"]),
    ):
        with pytest.raises(TypeError, match="Several columns are named 'y'"):
            means(table)
    with pytest.raises(TypeError, match="column 'w'"):
        means({"y": [1], "w": ["2"]}, lambda x, row: row.get("w", 1) * on_y(x, row))
    huge = pl.Series([1], dtype=pl.Int128)
    assert column_of(pl.DataFrame({"y": [3], "id": huge})) == 3
    with pytest.raises(TypeError, match="Collect"):
        means(pl.LazyFrame({"y": [1]}))


def frame():
    return pd.DataFrame({"g": list("abab"), "y": [8.0, 2, 6, 4]}, index=list("wxyz"))


@pytest.mark.exhaustive
def test_pandas_objects_are_matched_by_their_index():
    table = frame()
    for data, groups in [
        (table, table["g"].sort_values()),
        (table.sort_values("y"), table["g"]),
        (table, pd.concat([table["g"], pd.Series({"v": "c"})])),
        ({"x": table["y"], "y": table["y"].sort_values()}, list("abab")),
        (table.set_index("g"), "g"),
    ]:
        assert_exact(means(data, groups=groups), [14 / 3, 2])
    with pytest.raises(ValueError, match=r"index of groups.*to_numpy"):
        means(table, groups=pd.Series(list("abab")))


def test_with_no_groups_a_result_joins_its_table():
    for table in (frame(), frame().set_index("g", append=True)):
        table = table.sort_values("y")
        found = means(table)
        assert_exact(found, table["y"] / 2)
        joined = table.join(found.to_dataframe())
        np.testing.assert_array_equal(joined["value"], found.mean)
    assert_exact(means(frame().set_index("g"))["a"], [4, 3])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.ci_rows("dict")
def test_several_columns_make_a_label(library):
    columns = {"site": list("baab"), "patient": [1, 2, 1, 1], "y": [8.0, 2, 6, 4]}
    found = means(LIBRARIES[library](columns), groups=["site", "patient"])
    assert list(found.labels) == [("a", 1), ("a", 2), ("b", 1)]
    assert_exact(found, [3, 1, 4])
    assert found.to_dataframe().index.names == ["site", "patient"]
    assert found["b", 1].mean == found.mean[2]


def test_labels_keep_all_their_digits():
    for labels in (
        [5, 2**63 + 1, 2**63 + 2],
        [-1, 2**63 + 1, 2**63],
        [0.5, 2**53, 2**53 + 1],
    ):
        assert list(read_groups(np.zeros(3), labels).labels) == sorted(labels)


def test_labels_that_could_be_names_are_refused():
    table = {"a": [1, 2], "b": [3, 4]}
    with pytest.raises(ValueError, match="could be the names"):
        read_groups(table, ["a", "b"])
    with pytest.raises(ValueError, match="no column 'c'"):
        read_groups(table, ["a", "b", "c"])
