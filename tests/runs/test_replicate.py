"""`replicate`, streaming summaries, devices and hosts."""

import json
import pickle
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxuis as uis
from jaxuis._runs import chunks
from tests.programs import hosts
from tests.support import EXPONENTIAL, KEY, compilations, run_python


def noise(key, scale=1.0):
    value = scale * jax.random.normal(key, (2,))
    return uis.Estimate(value, jnp.ones(()), jnp.int32(1), jnp.int32(0))


@settings(max_examples=12)
@given(
    st.integers(1, 20),
    st.sampled_from([0, 7, 2**32 - 20]),
    st.sampled_from([None, 1, 6]),
)
def test_replicate_i_depends_only_on_i(count, start, batch_size):
    found = uis.replicate(
        jax.random.bits, KEY, count, start=start, batch_size=batch_size
    )
    assert found.tolist() == [
        int(jax.random.bits(jax.random.fold_in(KEY, start + i))) for i in range(count)
    ]


@pytest.mark.slow
def test_chunks_start_and_jit_change_no_estimate():
    whole = uis.replicate(hosts.one, KEY, 300)
    later = jax.tree.map(lambda leaf: leaf[100:], whole)
    chex.assert_trees_all_close(
        uis.replicate(hosts.one, KEY, 200, start=100, batch_size=33), later, atol=1e-5
    )
    traced = jax.jit(
        lambda start: uis.replicate(hosts.one, KEY, 200, start=start, batch_size=33)
    )
    chex.assert_trees_all_close(traced(100), later, atol=1e-5)


def test_it_can_return_keys():
    keys = uis.replicate(lambda key: key, KEY, 5, batch_size=2)
    assert keys[4] == jax.random.fold_in(KEY, 4)


@pytest.mark.heavy
@pytest.mark.slow
def test_a_thousand_calls_with_new_args_trace_and_compile_once():
    @chex.assert_max_traces(n=1)
    def one(key, centre, proposal):
        return uis.coupling_uis(
            key, lambda x: -((x - centre) ** 2), proposal, num_particles=8
        )

    def call(centre):
        return uis.replicate(one, KEY, 16, args=(centre, uis.proposals.normal(centre)))

    with compilations() as first:
        call(np.float64(0))
    with compilations() as later:
        for centre in np.linspace(0, 5, 1000):
            batch = call(centre)
    assert first and not later
    assert abs(batch.value.mean() - 5) < 4.5 * batch.value.std() / 4


def test_chunks_are_sized_from_the_memory_of_a_replicate(monkeypatch):
    def chunk(size):
        return chunks.plan(
            lambda key: jax.random.normal(key, (size,)).sum(), KEY, 10**7
        ).chunk

    on_cpu = chunk(10_000)
    assert 50 * on_cpu < chunk(100)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chunk(10_000) > 10 * on_cpu


def test_streaming_and_merging_match_one_summary():
    whole = uis.summarize(uis.replicate(noise, KEY, 1000))
    first = uis.summarize_replicates(noise, KEY, 301, batch_size=64)
    merged = first.merge(
        uis.summarize_replicates(noise, KEY, 699, start=301, batch_size=64)
    )
    assert (merged.num_replicates, merged.cost) == (1000, 1000)
    np.testing.assert_allclose(
        [merged.mean, merged.standard_error],
        [whole.mean, whole.standard_error],
        rtol=1e-12,
    )


def test_merging_says_so_if_replicates_would_count_twice():
    def one(key):
        return noise(key)._replace(value=jax.random.normal(key))

    def part(start, count, key=KEY):
        return uis.summarize_replicates(one, key, count, start=start, batch_size=64)

    apart = part(0, 100).merge(part(200, 100)).merge(part(100, 100))
    assert apart.merge(part(0, 100, jax.random.fold_in(KEY, 1))).warnings == ()
    batch = uis.replicate(one, KEY, 100)
    coins = uis.summarize(batch._replace(value=batch.value > 0))
    assert coins.merge(coins).warnings == ()  # as many heads could be chance
    for result in [
        part(0, 100).merge(part(0, 200)),
        pickle.loads(pickle.dumps(apart)).merge(part(299, 100)),
        uis.summarize(batch).merge(uis.summarize(batch)),
        part(0, 100).bayes_factor(part(0, 200)),
    ]:
        (warning,) = result.warnings
        assert "same random numbers" in warning


def test_ctrl_c_leaves_the_finished_work(monkeypatch):
    whole = uis.replicate(noise, KEY, 100)
    inputs = chunks.Job._inputs

    def interrupt_third_chunk(job, done):
        if done == 20:
            raise KeyboardInterrupt
        return inputs(job, done)

    monkeypatch.setattr(chunks.Job, "_inputs", interrupt_third_chunk)
    with pytest.raises(uis.Interrupted) as stacked:
        uis.replicate(noise, KEY, 95, start=5, batch_size=10)
    with pytest.raises(KeyboardInterrupt) as streamed:
        uis.summarize_replicates(noise, KEY, 100, batch_size=10)
    assert stacked.value.next_start == 25
    np.testing.assert_array_equal(stacked.value.partial.value, whole.value[5:25])
    rest = uis.summarize_replicates(noise, KEY, 80, start=streamed.value.next_start)
    np.testing.assert_allclose(
        streamed.value.partial.merge(rest).mean, uis.summarize(whole).mean
    )


def test_the_bar_shows_only_in_a_terminal_or_on_request(capsys, monkeypatch):
    monkeypatch.setattr("jaxuis._runs.progress._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def output(**options):
        uis.replicate(noise, KEY, 100, batch_size=10, **options)
        return capsys.readouterr().err

    assert output() == ""
    assert "100%" in output(progress=True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in output()
    assert output(progress=False) == ""


def test_bad_arguments_name_the_cure():
    with pytest.raises(TypeError, match=r"write \(x,\)"):
        uis.replicate(noise, KEY, 5, args=jnp.ones(2))
    with pytest.raises(ValueError, match="second key"):
        uis.replicate(noise, KEY, 5, start=2**32 - 4)
    with pytest.raises(TypeError, match=r"jax.devices\(\)"):
        uis.replicate(noise, KEY, 5, devices=2)
    if jax.__version_info__ <= (0, 10, 2):
        with pytest.raises(ValueError, match="Use a default key"):
            uis.replicate(noise, KEY, 5, devices=jax.devices())
    with pytest.raises(TypeError, match=r"jax.random.key\(1\)"):
        uis.replicate(noise, 1, 5)
    with pytest.raises(TypeError, match="use replicate"):
        jax.jit(lambda key: uis.summarize_replicates(noise, key, 5))(KEY)


@pytest.mark.slow
def test_several_devices_match_one(quick_children, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    assert "agreed" in run_python("-m", "tests.programs.devices")


@pytest.mark.parametrize(
    "check",
    [
        "each_replicate_counts_once",
        "sharded_keys_need_no_collective",
        "devices_work_under_a_mesh",
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_keys_and_data_on_a_mesh(check, quick_children, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    assert "agreed" in run_python("-m", "tests.programs.meshes", check)


@pytest.mark.slow
def test_a_key_too_short_for_the_run_says_so():
    short = jax.random.key(0, impl="philox2x32")
    assert uis.summarize_replicates(noise, short, 1000).warnings == ()
    assert uis.summarize_replicates(noise, KEY, 200_000).warnings == ()
    assert "32 bits" in uis.summarize_replicates(noise, short, 200_000).warnings[0]
    with pytest.warns(UserWarning, match="about 116 of 1,000,000"):
        uis.replicate(noise, short, 10, start=999_990)
    summary = uis.estimate(short, *EXPONENTIAL, num_particles=1, num_replicates=10**5)
    assert any("32 bits" in warning for warning in summary.warnings)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_match_one(quick_children):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip(
            "JAX's CPU collectives bind to the host name, which is not loopback"
        )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        outputs = list(
            pool.map(
                lambda rank: run_python(
                    "-m", "tests.programs.hosts", port, rank, timeout=240
                ),
                [0, 1],
            )
        )
    expected = hosts.report(None)
    for output in outputs:
        np.testing.assert_allclose(
            json.loads(output.splitlines()[-1]), expected, rtol=1e-5, atol=1e-6
        )
