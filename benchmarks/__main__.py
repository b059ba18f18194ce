"""List the benchmarks, or run one: `python -m benchmarks [NAME [OPTIONS]]`."""

import ast
import importlib
import sys
from pathlib import Path

# The minutes of a full run on two CPU cores. None has not been timed.
MINUTES = {
    "paper": {
        "inverse_z": None,
        "imputation": None,
        "robust_quantiles": None,
        "rates": None,
    },
    "timing": {"speed": None, "gradient_speed": None, "quasi": None, "filters": None},
    "comparisons": {
        "intervals": None,
        "rivals": None,
        "evidence": None,
        "training": None,
        "digits": None,
    },
    "reliability": {"coverage": None, "reach": None},
}
FOLDERS = {name: folder for folder, names in MINUTES.items() for name in names}


def headline(folder, stem):
    """A file's first line, read without importing what the file needs."""
    source = (Path(__file__).parent / folder / f"{stem}.py").read_text(encoding="utf-8")
    return ast.get_docstring(ast.parse(source)).splitlines()[0]


def listing():
    lines = ["Usage: python -m benchmarks NAME [--quick] [--help]"]
    for folder, minutes in MINUTES.items():
        lines += ["", headline(folder, "__init__")]
        for name, time in minutes.items():
            shown = "untimed" if time is None else f"{time} min"
            lines.append(f"  {name:<17}{shown:>7}  {headline(folder, name)}")
    lines += ["", "Times are of full runs on two cores. --quick takes under a minute."]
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
