"""List the benchmarks, or run one: `python -m benchmarks [NAME [OPTIONS]]`."""

import ast
import importlib
import sys
from pathlib import Path

GROUPS = {
    "paper": ["inverse_z", "imputation", "robust_quantiles", "rates"],
    "timing": ["speed", "waiting", "gradient_speed", "quasi", "filters", "many"],
    "comparisons": [
        "intervals",
        "rivals",
        "evidence",
        "training",
        "digits",
        "mixed",
        "cross_validation",
    ],
    "reliability": ["coverage", "reach", "verdicts"],
}
FOLDERS = {name: folder for folder, names in GROUPS.items() for name in names}


def headline(folder, stem):
    """A file's first line, read without importing what the file needs."""
    source = (Path(__file__).parent / folder / f"{stem}.py").read_text(encoding="utf-8")
    return ast.get_docstring(ast.parse(source)).splitlines()[0]


def listing():
    lines = ["Usage: python -m benchmarks NAME [--quick] [--help]"]
    for folder, names in GROUPS.items():
        lines += ["", headline(folder, "__init__")]
        lines += [f"  {name:<18}{headline(folder, name)}" for name in names]
    lines += ["", "A full run can take an hour. --quick only checks that it runs."]
    return "\n".join(lines)


def main():
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help"):
        print(listing())
    elif name not in FOLDERS:
        sys.exit(f"There is no benchmark named {name!r}.\n\n{listing()}")
    else:
        sys.argv[:2] = [f"python -m benchmarks {name}"]
        importlib.import_module(f"benchmarks.{FOLDERS[name]}.{name}").main()


if __name__ == "__main__":
    main()
