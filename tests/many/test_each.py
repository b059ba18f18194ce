"""`estimate_each` and `evidence_each` against exact answers."""

import contextlib
import pickle
import threading

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxuis as uis
from jaxuis._engine.plan import Goal
from jaxuis._jax import compiling, sizing
from jaxuis._many import groups, job, programs
from jaxuis._many.model import Model, Summed
from jaxuis._many.tables import read_groups
from problems import batches
from tests.support import (
    KEY,
    TOLERANCE,
    assert_biased,
    assert_lowers_for_cuda,
    assert_unbiased,
    compilations,
    run_python,
)

RAGGED = batches.ragged(200)


def of_ragged(call=uis.estimate_each, key=KEY, **options):
    return call(key, *RAGGED.arguments, groups=RAGGED.groups, **options)


def assert_right(found, truth, most_flagged=0.02):
    """The errors, in standard errors, are like independent standard normal draws."""
    z = ((found.mean - truth) / found.standard_error)[found.is_reliable]
    assert np.mean(~found.is_reliable) <= most_flagged, found
    assert np.abs(z).max() < 6
    assert_unbiased(z, 0)
    missed = np.mean(np.abs(z) > 1.96, axis=0)
    assert np.all(abs(missed - 0.05) < TOLERANCE * np.sqrt(0.05 * 0.95 / len(z)))
    assert_unbiased(z**2, 1)


def test_uneven_groups_get_their_exact_means_at_the_default_precision():
    found, truth = of_ragged(), RAGGED.truth()
    assert_right(found, truth.mean, most_flagged=0)
    counts, sizes = (
        np.bincount(RAGGED.groups, x) for x in (*RAGGED.arguments[2], None)
    )
    modes = np.log((1 + counts) / (1 + sizes))[:, None]  # what Laplace alone would give
    assert_biased((modes - truth.mean) / found.standard_error, 0)
    assert np.all(found.standard_error < truth.deviation / 100)
    np.testing.assert_allclose(found.standard_deviation, truth.deviation, rtol=0.02)
    assert list(found.labels) == list(range(200)) and found.warnings == ()


@pytest.mark.parametrize("name", batches.BATCHES)
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_a_batch_agrees_with_its_grid(name, seed):
    batch, key = batches.BATCHES[name](300), jax.random.key(seed)
    truth = batch.truth()
    found = uis.estimate_each(key, *batch.arguments, groups=batch.groups)
    assert_right(found, truth.mean, 0.05 if name == "switching" else 0.02)
    assert np.all((found.standard_error < truth.deviation / 100)[found.is_reliable])
    found = uis.evidence_each(key, *batch.arguments, groups=batch.groups)
    assert_right(found, truth.log_z)
    assert np.all(found.standard_error[found.is_reliable] < 0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_positions_and_f_are_pytrees_with_a_tolerance_for_each_leaf():
    def log_prior(x):
        return norm.logpdf(x["level"]) + norm.logpdf(x["unused"], 1, 2).sum()

    def f(x):
        return {"is_up": x["level"] > 0, "squares": x["unused"] ** 2, "fixed": 7.0}

    y = np.linspace(-2, 2, 20)
    tolerance = {"is_up": 0.001, "squares": 0.02, "fixed": 1}
    found = uis.estimate_each(
        *(KEY, log_prior, lambda x, row: norm.logpdf(row["y"], x["level"]), {"y": y}),
        *({"level": 0, "unused": [0, 0]}, f),
        tolerance=tolerance,
    )
    truth = {"is_up": special.ndtr(y / 2**0.5), "squares": 5, "fixed": 7}
    assert found.is_reliable.all() and found.mean["squares"].shape == (20, 2)
    for name, error in found.standard_error.items():
        assert np.all(abs(found.mean[name] - truth[name]) <= TOLERANCE * error)
        assert np.all(error < tolerance[name])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_precision_beyond_the_budget_is_refused_for_each_problem():
    few = batches.ragged(3)
    found = uis.estimate_each(
        KEY, *few.arguments, groups=few.groups, tolerance=1e-6, max_cost=1e5
    )
    assert set(found.reasons) == {"over budget"} and "max_cost" in found.warnings[0]
    assert found.cost.max() < 2e5


@pytest.mark.slow
@pytest.mark.exhaustive
def test_float64_has_the_same_answers(x64):
    assert_right(of_ragged(uis.evidence_each), RAGGED.truth().log_z, most_flagged=0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_shards_tiles_and_widths_change_nothing(monkeypatch):
    expected = of_ragged()
    monkeypatch.setattr(sizing, "_CPU", sizing._CPU._replace(tile_bytes=2**17))
    monkeypatch.setattr(groups, "_WORTH_COMPILING", 10_000)
    monkeypatch.setattr(programs, "_CHUNK", 7)
    assert len(read_groups(RAGGED.arguments[2], RAGGED.groups).by_width()) == 2
    found = of_ragged()
    assert np.all(abs(found.mean - expected.mean) < expected.standard_error / 2)
    assert np.all(found.num_replicates == expected.num_replicates)


@pytest.mark.slow
def test_more_problems_new_data_and_a_new_key_compile_nothing_but_are_seen():
    shift = np.zeros(())

    def run(seed, count):
        def log_likelihood(x, y):
            return -((y + shift - x) ** 2) / 2

        key, data = jax.random.key(seed), np.full(count, float(seed))
        return uis.estimate_each(key, lambda x: 0.0, log_likelihood, data, 0.0).mean

    run(0, 1000)
    with compilations() as seen:
        np.testing.assert_allclose(run(1, 3000), 1, atol=0.01)
    assert not seen
    shift += 5
    np.testing.assert_allclose(run(1, 1000), 6, atol=0.01)


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_problems(monkeypatch):
    @contextlib.contextmanager
    def bar(*_):
        def advance(count):
            if count:
                raise KeyboardInterrupt

        yield advance

    whole, threads = of_ragged(), threading.active_count()
    monkeypatch.setattr(job, "progress_bar", bar)
    monkeypatch.setattr(job.Workers, "__len__", lambda _: 50)
    with pytest.raises(uis.Interrupted, match="labels") as stopped:
        of_ragged()
    partial = pickle.loads(pickle.dumps(stopped.value)).partial
    assert 0 < len(partial) < 200 and threading.active_count() <= threads
    np.testing.assert_allclose(partial.mean, whole[partial.labels].mean, atol=1e-5)


@pytest.mark.slow
def test_a_bar_counts_the_problems(capsys):
    of_ragged(progress=True)
    assert "200/200" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.exhaustive
def test_several_devices_match_one(quick_children, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    assert "agreed" in run_python("-m", "tests.programs.many_devices")


@pytest.mark.slow
def test_every_program_lowers_for_cuda_in_chunks_that_fill_an_accelerator(monkeypatch):
    def lower_for_a_million():
        model = Model(Summed(*RAGGED.arguments[:2]), None, RAGGED.start)
        item = (np.zeros(12, "f"),), np.int32(12)
        assert programs.Programs(model, item, 59, None).tile_size == 64
        made = programs.Programs(model, item, 10**6, None)
        assert made.tile_size >= 4096
        own = np.uint32(0), item, model.start
        numbers, items, starts = jax.tree.map(
            lambda x: np.stack([x] * made.tile_size), own
        )
        attempt = programs.Attempt(*np.int32([1, 2]), np.False_)
        goal = Goal(np.ones(1, "f"), np.zeros(1, bool), 1e7)
        tile = programs.Tile(KEY, numbers, items, ())
        modes = made.search(tile, starts, np.True_, np.True_, ahead=True)
        prepared = made.prepare(tile, modes, attempt, goal, ahead=True)
        made.run(tile, prepared, np.int32(1), numbers == 0, ahead=True)

    monkeypatch.setattr(compiling, "_compile", lambda *_: None)
    assert_lowers_for_cuda(monkeypatch, lower_for_a_million)
