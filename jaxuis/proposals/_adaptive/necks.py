"""Look for a narrow part of the target that a proposal leaves out: a funnel's neck.

No draw falls there, so the weights may look sound, and the survey's rays point the
other way. But the weights rise towards it. So each round fits a law to the largest that
are not yet covered, as in `incremental`, and measures the mass with that law's draws.
"""

import math

import numpy as np

from jaxuis.proposals._adaptive import em, mixtures
from jaxuis.proposals._adaptive.target import Draws, Target

_UNREACHED_WEIGHT = 1e4  # times the mean weight: as much as a whole pilot
_ROUNDS = 12  # each of a quarter of fit's draws; a neck mostly shows within eight
_ELITE = 4  # points to fit to, for each dimension; with more, the bulk swamps the neck
_KEPT = 16  # elites' worth of points, which compete again in the next round


def has_hidden_mass(target: Target, draws: Draws, share: float) -> bool:
    """Whether more than this share of Z is found at huge weights."""
    laws, points, log_target = [draws.proposal], draws.points, draws.log_target
    log_z = draws.log_z()
    count, num_elite = target.num_draws // 4, _ELITE * (target.size + 1)
    log_found = -np.inf
    for _ in range(_ROUNDS):
        cover = mixtures.blend([(1, law) for law in laws])
        order = np.argsort(mixtures.log_prob(cover, points) - log_target)
        elite, kept = points[order[:num_elite]], order[: _KEPT * num_elite]
        laws.append(em.match_moments(elite, em.equal_weights(elite), cover.df))
        new = target.draw(laws[-1], count)
        log_weights = new.log_target - new.log_prob(draws.proposal)
        is_huge = log_weights > log_z + math.log(_UNREACHED_WEIGHT)
        log_found = np.logaddexp.reduce([log_found, *new.log_weights()[is_huge]])
        if log_found > log_z + math.log(share * count * _ROUNDS):
            return True
        points = np.concatenate([points[kept], new.points])
        log_target = np.concatenate([log_target[kept], new.log_target])
    return False
