"""Name the time at which a filter fails."""

import jax
import numpy as np
from jax import Array

from jaxuis._runs.replicate import replicate
from jaxuis._state_space.filtering import Dynamics, weights_by_time

_RUNS, _PARTICLES = 16, 256  # a small filter is enough to show when it fails
# A time with so small an effective share of the particles needs thousands of them.
_COLLAPSED = 0.02


def diagnose(key: Array, model: Dynamics) -> str | None:
    """The cause and the cure, if some short runs show one."""
    log_means, shares, has_states = jax.device_get(
        replicate(
            lambda key: weights_by_time(key, model, _PARTICLES),
            key,
            _RUNS,
            progress=False,
        )
    )
    # What follows a run's first failure means nothing.
    is_alive = np.cumsum(~np.isfinite(log_means), axis=1) == 0
    was_alive = np.pad(is_alive, [(0, 0), (1, 0)], constant_values=True)[:, :-1]
    is_invalid = was_alive & ~(log_means < np.inf)
    if is_invalid.any():
        t = is_invalid.any(axis=0).argmax()
        if not has_states[is_invalid[:, t], t].all():
            return (
                f"The law of the state at t = {t} draws NaN. Check its parameters. A "
                "covariance must have full rank: keep what moves with no noise out of "
                "the state."
            )
        return (
            f"A density at t = {t} is NaN or +inf. Check the observation there, its "
            "law's parameters and covariates, and any guide."
        )
    if not is_alive[:, -1].any():
        t = is_alive.any(axis=0).argmin()
        return (
            f"No particle can explain the observation at t = {t}. If it is a mistake, "
            f"set it to NaN. If not, {_guide_at(t)}."
        )
    share = np.sum(shares, axis=0, where=was_alive) / was_alive.sum(axis=0)
    if share.min() > _COLLAPSED:
        return None
    t = share.argmin()
    return (
        f"The filter collapses at t = {t}, where its effective sample size is only "
        f"{share[t]:.1%}: the observation there is far out, or much sharper than the "
        "state's law. If it is an outlier, set it to NaN, or give the observations a "
        f"Student-t law. If not, {_guide_at(t)}."
    )


def _guide_at(t: int) -> str:
    name = "a guide" if t else "an initial_guide"
    return f"pass {name} to state_space that draws states near it"
