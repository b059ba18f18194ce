"""Confidence intervals, for every kind of result."""

from typing import Any

from scipy import special

from jaxuis._jax.checks import check_probability


def bounds(mean: Any, error: Any, level: float, df: Any = None) -> tuple[Any, Any]:
    """The two ends: by Student's t if there is a `df`, and else by the normal law."""
    tail = (1 + check_probability("level", level)) / 2
    margin = error * (special.ndtri(tail) if df is None else special.stdtrit(df, tail))
    return mean - margin, mean + margin
