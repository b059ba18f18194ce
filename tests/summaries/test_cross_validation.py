"""What a cross-validation gives, prints, stores and converts to."""

import pickle

import numpy as np
import pytest

import jaxuis as uis
from jaxuis._summaries.reasons import Reason
from problems.optional import lazy
from tests.support import modules_named

arviz = lazy("arviz")


def result_of(pointwise, reasons=(0, 0, 0, 0), labels="abcd"):
    return uis.CrossValidation(
        *(np.array([*labels]), np.array(pointwise, float), np.full(4, 0.01), 0.03, 1.5),
        *(np.arange(4) == 2, 1, np.array(reasons, np.uint8), ()),
    )


FIRST, SECOND = result_of([-1, -2, -6, -3]), result_of([-2, -3, -9, -2])
FAULTY = result_of([-1, -2, np.nan, -3], [0, 0, Reason.IMPROPER, 0])


def test_it_prints_as_a_table_and_survives_a_pickle():
    stored = pickle.dumps(FIRST)
    assert modules_named(stored) == {"jaxuis._stored"}
    assert repr(pickle.loads(stored)).splitlines() == [
        "                      estimate  std. error  MC error",
        "elpd                    -12.00        3.74      0.03",
        "effective parameters       1.5",
        "4 folds: 1 hard, 4 reliable; 1 missing rows left out",
    ]
    assert "1 of 4 (c)" in " ".join(repr(FAULTY).split())


def test_a_difference_is_paired_and_keeps_the_warnings():
    difference = pickle.loads(pickle.dumps(FIRST.compare(SECOND)))
    np.testing.assert_allclose(difference[:3], [4, 8**0.5, 0.03 * 2**0.5])
    assert FIRST.compare(FAULTY).warnings == FAULTY.warnings != ()
    with pytest.raises(ValueError, match="different folds"):
        FIRST.compare(result_of([0, 0, 0, 0], labels="abce"))


@pytest.mark.slow
def test_arviz_compares_two_results_as_we_do():
    table = arviz.compare({"second": SECOND.to_arviz(), "first": FIRST.to_arviz()})
    assert list(table.index) == ["first", "second"]
    found = abs(table["elpd_diff"]["second"]), table["dse"]["second"]
    np.testing.assert_allclose(found, FIRST.compare(SECOND)[:2], atol=0.05)
    assert "-12.00" in str(FIRST.to_arviz()) and FAULTY.to_arviz().warning


@pytest.mark.slow
def test_a_table_and_a_picture_show_every_fold():
    assert list(FAULTY.to_dataframe().loc["c"])[2:] == [True, False, "improper"]
    lines = uis.plots.folds(FIRST, SECOND).lines
    assert [list(line.get_ydata()) for line in lines] == [[1, 1, -1], [3]]
    assert list(uis.plots.folds(FAULTY).lines[-1].get_xdata()) == [2]
