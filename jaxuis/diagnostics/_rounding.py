"""How far float32 moves an answer, measured by weighing the same draws in float64.

All replicates round alike, so their spread does not show it. There are three sources:
the data, the arithmetic, and the grid that the particles lie on. For the last, each
particle stands for its whole cell of the grid. All of this works in NumPy or JAX.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxuis._blocks import weights

# Errors in the log weights with a larger spread than this change the target's shape.
SWAMPED = 0.15


class Rounding(NamedTuple):
    """What rounding adds to each coordinate of an answer.

    Attributes:
        error: Its measured size, with its sign.
        noise: The standard error of that measurement.
        spread: The standard deviation of the errors in the log weights.
    """

    error: Any
    noise: Any
    spread: Any

    @property
    def is_swamped(self) -> Any:
        """Whether the errors are as large as the density's own differences."""
        return self.spread > SWAMPED


def offset_in_cell(points: Any, fractions: np.ndarray) -> Any:
    """These fractions of the gaps between neighbouring floats."""
    xp = points.__array_namespace__()
    spacing = xp.spacing(xp.abs(points)).astype(float)
    is_count = (points == xp.round(points)) & (spacing < 1)  # some laws hold them so
    return xp.where(is_count, 0, spacing * fractions)


def compare(
    log_weights: Any, values: Any, true_log_weights: Any, true_values: Any
) -> tuple[Rounding, Any]:
    """The errors in the means of f and then in log Z, and a bound on each.

    Args:
        log_weights: Those of n draws, as float32 gave them.
        values: Those of f there, of shape (n, k).
        true_log_weights: From float64, at m points in each draw's cell: (m, n).
        true_values: Likewise, of shape (m, n, k).
    """
    xp = log_weights.__array_namespace__()
    log_weights = xp.where(log_weights < xp.inf, log_weights, -xp.inf)
    shares, log_z = weights.shares_and_log_mean(log_weights)

    # A law with atoms or an edge has no density beside some of its draws. Those take
    # the others' error. But where float32 alone has no weight, it has cut off a tail.
    is_known = xp.isfinite(true_log_weights).all(axis=0)
    is_both = is_known & (shares > 0)
    gaps = xp.where(is_both[None], true_log_weights - log_weights[None], 0)
    top = gaps.max(axis=0)
    gaps = top + xp.log(xp.mean(xp.exp(gaps - top[None]), axis=0))
    typical = xp.sum(shares * gaps) / xp.maximum(xp.sum(shares * is_both), 1e-300)
    spread = xp.sqrt(xp.sum(shares * is_both * (gaps - typical) ** 2))
    true_shares, true_log_z = weights.shares_and_log_mean(
        xp.where(is_known[None], true_log_weights, log_weights[None] + typical)
    )

    values = xp.where(xp.isfinite(values), values, 0)
    true_values = xp.where(xp.isfinite(true_values), true_values, values[None])
    centre = xp.sum(shares[:, None] * values, axis=0, keepdims=True)
    terms = shares[:, None] * (values - centre)
    terms -= xp.sum(true_shares[..., None] * (true_values - centre[None]), axis=0)
    changes, of_log_z = shares - true_shares.sum(axis=0), (log_z - true_log_z)[None]

    error = xp.concatenate([terms.sum(axis=0), of_log_z])
    noise = xp.linalg.norm(xp.hstack([terms, changes[:, None]]), axis=0)
    bounds = 2 * abs(terms).sum(axis=0), abs(of_log_z) + abs(changes).sum()
    return Rounding(error, noise, spread[None]), xp.concatenate(bounds)
