"""List the benchmarks, or run one: `python -m benchmarks [NAME [OPTIONS]]`."""

import ast
import importlib
import sys
from pathlib import Path

# The minutes of a full run, rounded up.
GROUPS = {
    "paper": {"inverse_z": 3, "imputation": 17, "robust_quantiles": 2, "rates": 2},
    "timing": {
        "speed": 9,
        "waiting": 7,
        "gradient_speed": 9,
        "quasi": 7,
        "filters": 3,
        "many": 35,
        "device": 7,
    },
    "comparisons": {
        "intervals": 2,
        "rivals": 5,
        "evidence": 12,
        "training": 7,
        "digits": 5,
        "design": 10,
        "mixed": 25,
        "mixed_logit": 2,
        "marginal": 7,
        "hierarchical": 11,
        "cross_validation": 10,
    },
    "reliability": {"coverage": 18, "reach": 32, "verdicts": 15, "modes": 2},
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
        for name, minutes in names.items():
            lines += [f"  {name:<17}{minutes:>2} min  {headline(folder, name)}"]
    lines += ["", "The times are for one or two cores of an AMD EPYC."]
    lines += ["--quick takes far less, and only checks that a benchmark runs."]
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
