"""Settings for the tests and for the docstrings' examples."""

import gc
import os
import tempfile

import jax
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import jaxuis

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--full-compile",
        action="store_true",
        help="compile every test as a user's program is compiled, which is much slower",
    )


def _ask_for_quick_compilation(config, patch):
    """Most of the suite's time is compilation, so ask XLA for its quicker route."""
    # XLA aborts on a flag that it does not know, and its flags come and go.
    if jax.__version__.startswith("0.10.") and not config.getoption("full_compile"):
        for flag in ["use_fusion_emitters=false", "parallel_codegen_split_count=1"]:
            patch.setenv("XLA_FLAGS", f"--xla_cpu_{flag}", prepend=" ")


def _use_a_private_cache(config):
    """ArviZ writes a cache file on import, and crashes if two workers do so at once."""
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ["XDG_CACHE_HOME"] = folder.name


def pytest_configure(config):
    _use_a_private_cache(config)
    gc.set_threshold(100_000)  # tracing makes many small objects
    with pytest.MonkeyPatch.context() as patch:  # child processes keep the defaults
        _ask_for_quick_compilation(config, patch)
        jax.devices()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # each compiles a program of its own
            item.add_marker("slow")
        if rows := item.get_closest_marker("ci_rows"):
            starts = tuple(f"{row}-" for row in rows.args)
            if not f"{item.callspec.id}-".startswith(starts):
                item.add_marker("exhaustive")


@pytest.fixture
def quick_children(pytestconfig, monkeypatch):
    _ask_for_quick_compilation(pytestconfig, monkeypatch)


@pytest.fixture(autouse=True)
def _optimization(request):
    is_heavy = request.node.get_closest_marker("heavy")
    is_quick = not (is_heavy or request.config.getoption("full_compile"))
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, uis=jaxuis)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program maps memory, and a process can hold only so many maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
