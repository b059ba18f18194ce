"""What a release pickled still opens, and what this one pickles will."""

import copy
import pickle
import re

import jax
import numpy as np
import pytest

import jaxuis as uis
from tests.programs import store, store_format_2, store_format_3
from tests.support import KEY, ROOT, modules_named, run_python

FORMAT_1 = ROOT / "tests" / "stored" / "format_1.pickle"
SCALARS = uis.Estimate(np.arange(3.0), np.ones(3), np.ones(3), np.zeros(3, int))


def assert_says_the_same(text, old):
    """Tables have other columns now, but keep their means. The rest is as it was."""
    for line in old.splitlines():
        if "±" in line:
            means = re.findall(r"(\S+) ±", line)
            assert all(f" {mean} " in text for mean in means), line
        elif row := re.fullmatch(r"(\S+|log Z) +([\d.]+)( +[\d.]+){3}", line):
            assert re.search(rf"{re.escape(row[1])} +{row[2]} ", text), line
        else:
            is_head = line.startswith("   ")
            assert is_head or line in text.splitlines(), line


def assert_whole(stored):
    numbers, text = store.observe(
        stored["proposals"], stored["results"], stored["summary"]
    )
    np.testing.assert_allclose(numbers, stored["seen"][0], rtol=1e-4, atol=1e-5)
    assert_says_the_same(text, stored["seen"][1])
    assert "Warning" in text


def test_format_1_opens_whole_and_can_be_used():
    assert "jaxuis._base.types" in modules_named(FORMAT_1.read_bytes())
    stored = pickle.loads(FORMAT_1.read_bytes())
    assert_whole(stored)
    assert type(stored["results"]["estimate"]) is uis.Estimate

    proposal = stored["proposals"]["mixture"]
    batch = uis.replicate(
        lambda key, q: uis.snis(key, store.log_density, q, num_particles=2),
        KEY,
        50,
        args=(proposal,),
    )
    old = stored["summary"]
    assert old.merge(uis.summarize(batch)).num_replicates == old.num_replicates + 50


@pytest.mark.slow
def test_format_2_opens_whole_and_can_be_used():
    stored = pickle.loads(FORMAT_1.with_stem("format_2").read_bytes())
    assert_whole(stored)
    numbers, text = store_format_2.observe(*stored["added"])
    expected = stored["added, as seen"]
    np.testing.assert_allclose(numbers, expected[0], rtol=1e-3, atol=1e-4)
    assert_says_the_same(text, expected[1])

    proposals, old, _ = stored["added"]
    new = uis.evidence(KEY, store.log_density, proposals["fenced"])
    assert abs(new.mean - old.mean) < 0.01 and not new.merge(old).warnings


def test_format_3_opens_whole_and_can_be_compared():
    stored = pickle.loads(FORMAT_1.with_stem("format_3").read_bytes())
    again = pickle.dumps(stored)
    assert modules_named(again) == {"jaxuis._stored"}
    for results in (stored["results"], pickle.loads(again)["results"]):
        numbers, text = store_format_3.observe(**results)
        np.testing.assert_allclose(numbers, stored["seen"][0], rtol=1e-12)
        assert_says_the_same(text, stored["seen"][1])
        fit = results["fits"][0]
        assert "Warning" in text and "Log likelihood" in repr(fit)
        same = fit.transform(lambda params: params)
        np.testing.assert_allclose(same.covariance, fit.covariance)
        with pytest.raises(ValueError, match="stored without its scores"):
            fit.robust()


@pytest.mark.slow
def test_format_1_opens_before_jaxuis_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['summary'])"
    assert "replicates" in run_python("-c", code, FORMAT_1)


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_stored_again_it_names_only_lasting_modules(protocol):
    data = pickle.dumps(pickle.loads(FORMAT_1.read_bytes()), protocol)
    assert modules_named(data) == {"jaxuis._stored"}
    assert_whole(pickle.loads(data))


@pytest.mark.slow
def test_new_pickles_name_only_lasting_modules():
    stored = store.everything()
    stored["more"] = [
        uis.WeightedProposal(max, cost=2),
        uis.Interrupted(stored["summary"], 7),
        uis.proposals.fit(KEY, store.log_density, store.POINT, fence=True),
    ]
    stored["factor"] = uis.summarize(SCALARS).bayes_factor(uis.summarize(SCALARS))
    data = pickle.dumps(stored)
    assert modules_named(data) == {"jaxuis._stored"}
    assert_whole(pickle.loads(data))
    assert_whole(copy.deepcopy(stored))
    weighted, interrupted, fenced = pickle.loads(data)["more"]
    assert (weighted.cost, interrupted.next_start) == (2, 7)
    assert len(jax.tree.leaves(fenced)) == len(jax.tree.leaves(stored["more"][2]))
