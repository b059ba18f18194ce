"""Real data that no package ships. They are not part of the repository."""

import json
import os
import unittest
from pathlib import Path

import numpy as np


class Absent(unittest.SkipTest):
    """A file is missing. A test that meets this is skipped."""


def path(name):
    folder = Path(os.environ.get("JAXUIS_DATA", Path(__file__).parents[1] / "data"))
    found = folder / name
    if not found.exists():
        raise Absent(
            f"{found} is absent. benchmarks/README.md says where to get it. If you "
            "have it elsewhere, set JAXUIS_DATA to that folder."
        )
    return found


def read_json(name):
    return json.loads(path(name).read_text())


def read_csv(name):
    return np.genfromtxt(path(name), delimiter=",", names=True)
