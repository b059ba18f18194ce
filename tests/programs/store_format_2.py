"""Pickle what format 2 added: `python -m tests.programs.store_format_2 FILE`.

`tests/stored/format_2.pickle` is its output under the release 4a283e4. Never rewrite
it.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxuis as uis
from tests.programs import store


def everything():
    key, stored = jax.random.key(0), store.everything()
    fitted = stored["proposals"]["fit"]
    proposals = {
        "quasi_random": uis.proposals.quasi_random(fitted),
        "from_draws": uis.proposals.from_draws(fitted.sample(key, 500)),
        "fenced": uis.proposals.fit(key, store.log_density, store.POINT, fence=True),
        "annealed": uis.proposals.annealed(
            key, store.log_density, stored["proposals"]["student_t"], refit=False
        ),
    }
    first, second = (
        uis.evidence(key, store.log_density, fitted) for key in jax.random.split(key)
    )
    added = proposals, first, first.bayes_factor(second)
    return {**stored, "added": added, "added, as seen": observe(*added)}


def observe(proposals, evidence, factor):
    """What a user would read from them, as plain numbers and text."""
    key, annealed = jax.random.key(1), proposals["annealed"]
    plain = [q for q in proposals.values() if q is not annealed]
    numbers = [
        [(q.sample(key, 2), q.log_prob(store.POINT)) for q in plain],
        annealed.draw(key, store.log_density, 2),
        (annealed.cost, annealed.info[1:], annealed.info.weights.ess),
        proposals["fenced"].info.modes,
    ]
    flat = np.concatenate([*map(np.ravel, jax.tree.leaves(numbers))], dtype=float)
    return flat.tolist(), f"{evidence}\n{factor}"


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(everything()))
