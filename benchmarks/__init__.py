"""Speed benchmarks and the paper's experiments. `python -m benchmarks` lists them."""

from pathlib import Path

# So that `python -m benchmarks.NAME` finds a benchmark, whichever folder it is in.
__path__ += sorted(str(f.parent) for f in Path(__file__).parent.glob("*/__init__.py"))
