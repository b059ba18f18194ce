"""The package as a whole: its layers, its import and its demonstration."""

import ast
import re

import numpy as np
import pytest

from tests.support import ROOT, TOLERANCE, run_python

LAYERS = [
    ["_jax", "_optional"],
    ["_blocks", "_runs"],
    ["_kernels"],
    ["_estimators"],
    ["diagnostics", "robust"],
    ["proposals"],
    ["_summaries", "_state_space"],
    ["_engine"],
    ["_inference"],
    ["_many"],
    ["_marginal"],
    ["_mixed", "_folds"],
    ["_hierarchy"],
    ["examples", "plots", "integrations"],
    ["_stored"],
    ["__init__", "_demo"],
    ["__main__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_point_one_way():
    for path in (ROOT / "jaxuis").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxuis").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jax._"), path
                for alias in node.names:
                    package, used = f"{node.module}.{alias.name}".split(".")[:2]
                    assert (
                        package != "jaxuis" or used == own or HEIGHT[used] < HEIGHT[own]
                    ), path


def test_import_changes_no_setting_and_loads_no_optional_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxuis
optional = {"arviz", "blackjax", "matplotlib", "numpyro", "optax"}
changed = [k for k in before if jax.config.values[k] != before[k]]
print(changed, optional & set(sys.modules))
jax.config.update("jax_num_cpu_devices", 2)  # raises if the import started a back end
"""
    assert run_python("-c", program).strip() == "[] set()"


@pytest.mark.slow
def test_the_demonstration_shows_the_bias_and_its_removal():
    output = run_python("-m", "jaxuis")
    rows = [
        line.split() for line in output.splitlines() if re.match(r"mu|tau|theta", line)
    ]
    exact, unbiased_z, snis_z = np.array(
        [[row[i] for i in (1, 5, 9)] for row in rows], float
    ).T
    # posteriordb's means of mu and tau, with a Monte Carlo error of 0.033.
    np.testing.assert_allclose(exact[:2], [4.411, 3.602], atol=TOLERANCE * 0.033)
    assert len(rows) == 10
    assert np.abs(unbiased_z).max() < TOLERANCE < np.abs(snis_z).max()
    assert "estimates a second" in output and "posteriors a second" in output

    flagged = re.search(r"(\d+) improper", output)[1]
    assert f"truly improper: {flagged}." in output and "1 missing data" in output
    covered = float(re.search(r"([\d.]+)% hold", output)[1]) / 100
    assert abs(covered - 0.95) < TOLERANCE * (0.95 * 0.05 / 2000) ** 0.5


def test_tests_import_neither_benchmarks_nor_each_other():
    for path in [*(ROOT / "tests").rglob("*.py"), *(ROOT / "problems").glob("*.py")]:
        imported = re.findall(r"^ *(?:from|import) (.*)", path.read_text("utf-8"), re.M)
        assert not [line for line in imported if re.search(r"\btest_", line)], path
        if path.parent.name != "benchmarks":
            assert not [line for line in imported if line.startswith("benchmarks")], (
                path
            )
