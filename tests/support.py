"""Statistical assertions, and small problems with known answers."""

import contextlib
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuis as uis
from jaxuis._jax import compiling, sizing
from jaxuis._jax.closures import equations
from jaxuis._many import programs

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"README": ROOT / "README.md"} | {
    path.relative_to(ROOT / "docs").with_suffix("").as_posix(): path
    for path in sorted((ROOT / "docs").rglob("*.md"))
}
KEY = jax.random.key(0, impl="philox4x32")  # compiles and runs faster than the default
TOLERANCE = 4.5


def slow_but(cases, *quick):
    """Parameters for a test, all marked slow but the `quick` ones."""
    assert set(quick) <= set(cases)
    return [
        case if case in quick else pytest.param(case, marks=pytest.mark.slow)
        for case in cases
    ]


def z_scores(values, truth, truth_error=0.0):
    """Errors of the mean over the leading axis, in standard errors."""
    values = np.asarray(values, float)
    assert np.isfinite(values).all()
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return (values.mean(axis=0) - np.asarray(truth)) / np.hypot(error, truth_error)


def assert_unbiased(values, truth, truth_error=0.0):
    np.testing.assert_array_less(
        np.abs(z_scores(values, truth, truth_error)), TOLERANCE
    )


def assert_biased(values, truth, truth_error=0.0):
    """The control: `assert_unbiased` would fail on these values."""
    assert np.abs(z_scores(values, truth, truth_error)).max() > TOLERANCE


def assert_agrees(summary, truth, warns=None):
    """A summary is within its error of the truth, and has no other warning."""
    assert bool(summary.warnings) == bool(warns), summary
    assert all(warns in warning for warning in summary.warnings), summary
    assert abs(summary.mean - truth) < TOLERANCE * summary.standard_error, summary


def run(estimator, count, *problem, key=KEY, **options):
    return uis.replicate(lambda key: estimator(key, *problem, **options), key, count)


def assert_log_evidence(problem, truth, count, truth_error=0.0, key=KEY):
    """`log_normalizer` finds the truth with two particles, where log Ẑ does not."""
    batch = run(uis.log_normalizer, count, *problem, key=key, num_particles=2)
    assert_unbiased(batch.value, truth, truth_error)
    block = uis.importance_block(*problem, num_particles=2)
    assert_biased(run(block, count, key=key).log_z, truth, truth_error)


def scratch_bytes(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


@contextlib.contextmanager
def compilations():
    """Collects the seconds of each program that XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_lowers_for_cuda(monkeypatch, job):
    """Every program that `job()` runs on the engine, at an accelerator's sizes."""
    lowered, trace = [], compiling._trace

    def traced_program(function, args):
        traced = trace(function, args)
        lowered.append(traced.lower(lowering_platforms=("cuda",)).as_text())
        return traced

    monkeypatch.setattr(sizing, "_CPU", sizing._ACCELERATOR)
    monkeypatch.setattr(compiling, "_trace", traced_program)
    monkeypatch.setattr(programs, "fingerprint", lambda *_: None)
    job()
    assert len(lowered) >= 3
    assert not any("lapack" in x or "callback" in x for x in lowered)
    assert precisions("\n".join(lowered)) == {"HIGHEST"}


def precisions(module):
    """Those of all the products in lowered code."""
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    found = (re.findall("DEFAULT|HIGHEST|HIGH", x) or ["DEFAULT"] for x in products)
    return {name for names in found for name in names}


def count_operations(jaxpr, name):
    """How often traced code has an operation of this name, at any depth."""
    return sum(eqn.primitive.name == name for eqn in equations(jaxpr))


def modules_named(data):
    """Those of our modules that a pickle refers to."""
    names = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(data)).load()
    return {name for name in names if name.startswith("jaxuis")}


def run_python(*arguments, **options):
    """The output of a fresh interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        **{"cwd": ROOT, "timeout": 600, **options},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


# The exponential example with p = 3, and a bounded f with mean 1/2.
EXPONENTIAL = uis.examples.exponential(3)[:2]


def standard(x):
    return -jnp.sum(x**2) / 2


def decay(x):
    return jnp.exp(-x)


# Five states, with a proposal that leans the wrong way.
TARGET_MASSES = np.array([0.05, 0.1, 0.15, 0.3, 0.4])
PROPOSAL_MASSES = np.array([0.35, 0.25, 0.2, 0.1, 0.1])
DISCRETE = (
    lambda state: jnp.log(7 * TARGET_MASSES)[state],
    uis.Proposal(
        lambda key, n: jax.random.choice(key, 5, (n,), p=jnp.array(PROPOSAL_MASSES)),
        lambda state: jnp.log(PROPOSAL_MASSES)[state],
    ),
)

# exp(-x) on two intervals. Two draws in three miss them.
_EDGES = np.array([[0.5, 1.0], [2.0, 3.0]])
HOLES_Z = -np.diff(np.exp(-_EDGES)).sum()
HOLES_MEAN = -np.diff((_EDGES + 1) * np.exp(-_EDGES)).sum() / HOLES_Z
HOLES = (
    lambda x: jnp.where(((x > 0.5) & (x < 1)) | ((x > 2) & (x < 3)), -x, -jnp.inf),
    EXPONENTIAL[1],
)


def shifted(problem, constant):
    return lambda x: problem[0](x) + constant, problem[1]
