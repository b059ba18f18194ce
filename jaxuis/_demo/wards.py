"""A batch of different posteriors, each with its verdict.

Each ward has four weekly counts of falls, which are Poisson. The log of its rate has a
flat prior, so the rate's posterior mean is the mean count. With no fall at all, the
posterior is improper.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxuis as uis

_WARDS, _WEEKS = 2000, 4


def show(key: Array, seed: int) -> None:
    """Print the estimates, and how they compare with the exact answers."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(1, 0.6, (_WARDS, 1))
    falls = rng.poisson(rates, (_WARDS, _WEEKS)).astype(float)
    falls[1], falls[2, 0] = 0, np.nan  # one of each fault, in plain view

    def timed(key: Array) -> tuple[uis.Summaries, float]:
        started = time.perf_counter()
        result = uis.estimate_each(
            key,
            lambda log_rate: 0.0,
            lambda log_rate, count: count * log_rate - jnp.exp(log_rate),
            falls.ravel(),
            0.0,
            lambda log_rate: {"rate": jnp.exp(log_rate)},
            groups=np.arange(_WARDS).repeat(_WEEKS),
        )
        return result, time.perf_counter() - started

    print(f"The rate of falls in {_WARDS:,} simulated wards: a posterior for each.\n")
    (_, first), (result, seconds) = map(timed, jax.random.split(key))
    errors = (result.mean["rate"] - falls.mean(axis=1))[result.is_reliable]
    covered = np.abs(errors) < 1.96 * result.standard_error["rate"][result.is_reliable]
    print(result)
    print(
        f"\nWards with no fall, whose posterior is truly improper: "
        f"{np.sum(falls.sum(axis=1) == 0)}.\n"
        f"Of the reliable 95% intervals, {covered.mean():.1%} hold the exact mean.\n"
        f"{_WARDS / seconds:,.0f} posteriors a second, with every check. The first "
        f"call took {first:.0f} s, as it compiled."
    )
