"""The answers to many problems: indexing, printing, storing and drawing them."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._jax.layout import Layout
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.summaries import Table
from tests.support import modules_named


def made(labels, reasons=0):
    table = Table.blank(len(labels), 3)
    table.mean[:] = np.arange(len(labels))[:, None] + [0, 0.25, 0.5]
    table.error[:], table.deviation[:], table.num_replicates[:] = 0.01, 2, 64
    table.reasons[:] = reasons
    layout = Layout.of({"a": np.zeros(()), "b": np.zeros(2)})
    return uis.Summaries(np.fromiter(labels, object), table, layout)


GENES = made(
    list("abcdefgh"), [0, Reason.IMPROPER, 0, 0, Reason.ROUNDING, 0, 0, Reason.IMPROPER]
)
KINDS = [
    st.integers(-9, 9),
    st.text("ab", max_size=3),
    st.tuples(st.booleans(), st.integers(0, 2)),
]


@given(st.one_of(st.sets(kind, min_size=1) for kind in KINDS))
def test_a_label_and_never_a_position_picks_its_problem(labels):
    labels = sorted(labels)
    summaries = made(labels)
    for place, label in enumerate(labels):
        one = summaries[label]
        assert label in summaries and one.labels == label and str(label) in repr(one)
        assert (
            one.mean["a"] == place and one.mean["b"].shape == (2,) and one.is_reliable
        )
    assert list(summaries[labels[::-1]].labels) == labels[::-1]
    with pytest.raises(KeyError, match="No problem has the label 99"):
        summaries[99]


def test_a_mask_picks_several_and_one_keeps_its_own_warning():
    assert list(GENES[~GENES.is_reliable].reasons) == [
        "improper",
        "rounding",
        "improper",
    ]
    assert GENES[GENES.is_reliable].warnings == GENES["a"].warnings == ()
    assert ["jax_enable_x64" in text for text in GENES["e"].warnings] == [True]
    assert [one.labels for one in GENES] == list("abcdefgh")
    assert "0 of 0 reliable" in repr(GENES[[]])


def test_it_prints_a_short_table_with_counts_by_reason():
    lines = repr(GENES).splitlines()
    assert lines[0].split(None, 2) == ["mean", "sd", "MC error of mean"]
    assert lines[4].split() == ["b", "a", "1.000", "2.00", "0.01", "improper"]
    assert lines[5].split() == ["b[0]", "1.250", "2.00", "0.01"]
    assert lines[19:21] == [
        "... and 2 more problems",
        "5 of 8 reliable; 1 rounding; 2 improper",
    ]
    assert '"improper" in 2 of 8 (b, h)' in GENES.warnings[1]
    assert all(reason.advice for reason in Reason)


def test_intervals_and_effective_samples_follow_from_the_errors():
    lower, upper = GENES["c"].interval()
    np.testing.assert_allclose([lower["a"], upper["a"]], [1.98002, 2.01998], atol=1e-5)
    np.testing.assert_allclose(GENES.effective_samples["b"], 40_000)


def test_a_pickle_is_whole_and_names_only_lasting_modules():
    stored = pickle.dumps(GENES)
    assert modules_named(stored) == {"jaxuis._stored"}
    assert repr(pickle.loads(stored)) == repr(GENES)


@pytest.mark.slow
def test_it_becomes_a_dataframe_and_a_forest_plot():
    table = GENES.to_dataframe()
    assert table.loc["e", ["b[1]", "b[1] monte_carlo_error", "reason"]].tolist() == [
        4.5,
        0.01,
        "rounding",
    ]
    assert table["is_reliable"].sum() == 5

    ax = uis.plots.forest(GENES, "b[0]")
    assert ax.get_yticklabels()[1].get_text() == "b (improper)"
    reliable, others = (line.get_xdata() for line in ax.lines)
    assert len(reliable) == 5 and list(others) == [1.25, 4.25, 7.25]
    assert uis.plots.forest(GENES, max_rows=4).get_ylabel()
    with pytest.raises(ValueError, match=r"b\[1\]"):
        uis.plots.forest(GENES, "b")
