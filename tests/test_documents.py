"""The pages' links, the reference and the notebooks."""

import inspect
import itertools
import re

import pytest

import jaxuis as uis
from problems import reference_data
from problems.optional import lazy
from tests.support import PAGES, ROOT

nbclient = lazy("nbclient")
nbformat = lazy("nbformat")

NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}
TEXTS = [*PAGES.values(), ROOT / "benchmarks" / "README.md", *ROOT.glob("C*.md")]


@pytest.mark.parametrize("page", TEXTS, ids=lambda x: x.relative_to(ROOT).as_posix())
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
        assert (page.parent / target).exists(), target


MODULES = [uis, uis.proposals, uis.diagnostics, uis.robust, uis.plots, uis.examples]
MODULES += [getattr(uis.integrations, name) for name in uis.integrations.__all__]
PUBLIC = [(module, name) for module in MODULES for name in module.__all__]


def test_the_reference_has_every_public_name_and_every_status():
    pages = (ROOT / "docs" / "reference").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    shown = set(re.findall(r"^::: (.*)", text, re.MULTILINE))
    for module, name in PUBLIC:
        whole = module is not uis and module.__name__ in shown
        is_module = inspect.ismodule(getattr(module, name))
        assert whole or is_module or f"{module.__name__}.{name}" in shown, name
    assert [status for status in uis.Status if f"| `{status.name}`" not in text] == []


def test_every_public_function_has_its_arguments_its_result_and_an_example():
    functions = [f for f in itertools.starmap(getattr, PUBLIC) if inspect.isfunction(f)]
    assert len(functions) > 50
    for function in functions:
        wanted = [f"{name}: " for name in inspect.signature(function).parameters]
        wanted += [">>>"] if function is uis.lane_width else [">>>", "Returns:"]
        assert [x for x in wanted if x not in function.__doc__] == [], function


def test_the_citation_has_this_version():
    text = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {uis.__version__}\n" in text


def test_every_public_class_and_function_shows_its_source():
    for module, name in PUBLIC:
        item = getattr(module, name)
        if inspect.isclass(item) or inspect.isfunction(item):
            assert re.search(rf"(class|def) {name}\b", inspect.getsource(item)), name


def test_what_a_public_function_returns_is_public():
    names = {name for _, name in PUBLIC}
    for function in filter(inspect.isfunction, itertools.starmap(getattr, PUBLIC)):
        returned = str(inspect.signature(function).return_annotation)
        assert set(re.findall(r"jaxuis[\w.]*\.(\w+)", returned)) <= names, function


@pytest.mark.parametrize("path", NOTEBOOKS.values(), ids=NOTEBOOKS)
def test_a_stored_notebook_shows_no_python_warning_or_progress_bar(path):
    """A warning would also show the folders of whoever ran it."""
    text = path.read_text(encoding="utf-8")
    assert not re.search(r"\.py:\d+: \w*Warning", text)
    assert '"name": "stderr"' not in text


@pytest.mark.parametrize("path", NOTEBOOKS.values(), ids=NOTEBOOKS)
@pytest.mark.slow
@pytest.mark.ci_rows("getting_started")
def test_a_notebook_runs_and_is_stored_with_its_figures(
    path, quick_children, monkeypatch
):
    def num_figures(notebook):
        outputs = [
            output for cell in notebook.cells for output in cell.get("outputs", [])
        ]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    if name := {"toenail": "toenail", "mixed_logit": "electricity"}.get(path.stem):
        found = reference_data.path(f"mixed/{name}.csv")
        monkeypatch.setenv("JAXUIS_DATA", str(found.resolve().parents[1]))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = num_figures(notebook)
    assert (
        num_figures(nbclient.NotebookClient(notebook, timeout=300).execute())
        == stored
        > 0
    )
