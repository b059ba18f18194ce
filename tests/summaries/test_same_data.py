"""Two results are compared on the same rows, or not at all."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import jaxuis as uis
from jaxuis._many.tables import read_groups
from jaxuis._summaries.digests import check_same_data, digest_of
from problems.optional import lazy
from tests.programs import store_format_3
from tests.support import KEY, ROOT, modules_named

arviz, pd = lazy("arviz"), lazy("pandas")

DATA = store_format_3.DATA
U, Y, SITES = DATA["u"], DATA["y"], DATA["site"]


def digest(data, groups=SITES):
    found = read_groups(data, groups)
    return digest_of(found.columns, found.members)


@given(st.permutations(range(12)))
def test_a_digest_sees_neither_the_order_of_rows_nor_their_type(order):
    other = {"y": Y[order].astype(np.float32), "site": 1.0 * SITES[order]}
    assert digest(other, -SITES[order]) == digest({"y": Y, "site": SITES})


def test_the_hash_that_stored_results_hold_never_changes():
    assert digest({"y": Y}) == {
        "sizes": 7624135307218591674,
        "columns": {"y": [4249988961717853398]},
    }


def test_other_covariates_are_taken_and_other_data_are_not():
    design = np.column_stack([np.ones(12), U])
    for first, second in [
        ({"y": Y, "u": U}, {"y": Y, "v": U**2}),
        ({"y": Y, "X": design}, {"y": Y, "X": design**2}),
        ((Y,), (U, Y)),
        ((design[:, :1], Y), (design, Y)),
    ]:
        assert check_same_data(digest(first), digest(second)) == ()
    (doubt,) = check_same_data(digest((U, Y)), digest((U, Y**2)))
    assert "data[1]" in doubt
    for other, message in [
        (digest({"y": np.exp(Y)}), "column 'y' differs"),
        (digest({"y": Y}, np.roll(SITES, 1)), "column 'y' differs"),
        (digest({"exp_y": np.exp(Y)}), "no column with the same values"),
        (digest({"y": Y}, None), "different rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_same_data(digest({"y": Y}), other)


def score(data, slope=0.0, **options):
    def log_likelihood(x, row):
        return norm.logpdf(row["y"], x + (slope and slope * row["u"]), 2)

    return uis.leave_one_out(KEY, norm.logpdf, log_likelihood, data, 0.0, **options)


def in_arviz(first, second):
    return arviz.compare({"first": first.to_arviz(), "second": second.to_arviz()})


@pytest.mark.slow
def test_folds_are_paired_by_row_or_refused():
    table = pd.DataFrame(DATA, index=[f"row {12 - i}" for i in range(12)])
    first, by_y = score(table), table.sort_values("y")
    for same in (table, by_y, DATA):
        assert first.compare(score(same)).standard_error < 0.05
    assert abs(uis.plots.folds(first, score(by_y)).lines[0].get_ydata()).max() < 0.05
    assert in_arviz(first, score(DATA))["dse"].max() < 0.05
    with pytest.raises(ValueError) as caught:
        in_arviz(first, score(by_y))
    assert "different orders" in f"{caught.value} {caught.value.__cause__}"

    for other in (by_y.reset_index(), table.assign(y=np.exp(Y))):
        with pytest.raises(ValueError, match="column 'y' differs"):
            first.compare(score(other))
        with pytest.raises(ValueError):
            in_arviz(first, score(other))
    for stored in map(pickle.dumps, (first, first.to_arviz())):
        assert modules_named(stored) <= {"jaxuis._stored"}
        assert Y.tobytes()[:16] not in stored


@pytest.mark.slow
@pytest.mark.exhaustive
def test_groups_from_which_only_one_model_dropped_rows_are_refused():
    data = {**DATA, "u": np.where(np.arange(12) == 3, np.nan, U)}
    plain, sloped = (score(data, slope, groups="site") for slope in (0.0, 1.0))
    with pytest.raises(ValueError, match="different rows"):
        plain.compare(sloped)
    with pytest.raises(ValueError):
        in_arviz(plain, sloped)
    complete = score(pd.DataFrame(data).dropna(), groups="site")
    assert complete.compare(sloped).warnings == ()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_new_results_compare_with_stored_ones_and_fits_know_their_data(monkeypatch):
    stored = pickle.loads((ROOT / "tests/stored/format_3.pickle").read_bytes())
    old = stored["results"]
    small = store_format_3.fit(KEY, has_slope=False)
    test = old["fits"][0].likelihood_ratio_test(small)
    assert test.statistic == pytest.approx(old["test"].statistic, abs=0.2)

    monkeypatch.setattr(store_format_3, "DATA", pd.DataFrame(DATA, np.arange(12)[::-1]))
    gain = old["scores"][0].compare(store_format_3.score(KEY, has_slope=False))
    assert gain[:2] == pytest.approx(old["difference"][:2], abs=0.2)
    assert small.likelihood_ratio_test(store_format_3.fit(KEY, True)).warnings == ()
    for change in ({"y": 2 * Y}, {"site": np.roll(SITES, 1)}):
        monkeypatch.setattr(store_format_3, "DATA", DATA | change)
        with pytest.raises(ValueError, match="column 'y' differs"):
            small.likelihood_ratio_test(store_format_3.fit(KEY, has_slope=True))
