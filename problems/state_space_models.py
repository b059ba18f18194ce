"""Small state-space models, and their exact answers by other methods."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxuis as uis
from jaxuis.proposals import normal

# A linear Gaussian model with a covariate. Its first and last times are gaps.
SERIES = np.array([np.nan, 1.8, 0.2, -1.1, np.nan, np.nan, 2.3, 2.9, 0.4, np.nan])
DRIFT = np.sin(np.arange(len(SERIES)))
THETA = np.array([0.7, 0.9, 0.8])  # the coefficient, and the two noises


def linear(theta=THETA, series=SERIES, **options):
    return uis.state_space(
        normal(0.0, 1.5),
        lambda x, t: normal(theta[0] * x + jnp.asarray(DRIFT)[t], theta[1]),
        lambda x, t: normal(x, theta[2]),
        series,
        **options,
    )


def kalman(theta, series=SERIES):
    """The log likelihood, and the smoothing means by Rauch, Tung and Striebel."""
    mean, variance, total, predicted, filtered = 0.0, 1.5**2, 0.0, [], []
    for t, y in enumerate(series):
        if t > 0:
            mean = theta[0] * mean + DRIFT[t]
            variance = theta[0] ** 2 * variance + theta[1] ** 2
        predicted.append((mean, variance))
        if not np.isnan(y):
            spread = variance + theta[2] ** 2
            total += stats.norm.logpdf(y, mean, spread**0.5)
            gain = variance / spread
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        filtered.append((mean, variance))
    means = [mean]
    for now, ahead in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        means.append(now[0] + theta[0] * now[1] / ahead[1] * (means[-1] - ahead[0]))
    return total, jnp.array(means[::-1])


# A hidden Markov model with three states and three symbols, and some zero chances.
SYMBOLS = np.array([0, 2, 2, np.nan, 1, 0, 0, 2])
ALLOWED = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool)
EMISSIONS = np.array([[0.8, 0.2, 0.0], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
STICKINESS = np.array([0.8, 0.3, 1.0])


def categorical(logits):
    return uis.Proposal(
        lambda key, n: jax.random.categorical(key, logits, shape=(n,)),
        lambda label: jax.nn.log_softmax(logits)[label],
    )


def _moves(stickiness):
    return jnp.where(ALLOWED, jnp.diag(stickiness), -jnp.inf)


def hidden_markov(stickiness=STICKINESS):
    return uis.state_space(
        categorical(jnp.zeros(3)),
        lambda x, t: categorical(_moves(stickiness)[x]),
        lambda x, t: categorical(jnp.log(EMISSIONS)[x]),
        SYMBOLS,
    )


def forward_backward(stickiness):
    """The log likelihood, and the chance of each state at each time."""
    moves = jax.nn.softmax(_moves(stickiness))
    fits = [np.ones(3) if np.isnan(y) else EMISSIONS[:, int(y)] for y in SYMBOLS]
    forward, backward = [fits[0] / 3], [jnp.ones(3)]
    for fit, later_fit in zip(fits[1:], fits[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * fit)
        backward.append(moves @ (later_fit * backward[-1]))
    likelihood = forward[-1].sum()
    chances = jnp.array(forward) * jnp.array(backward[::-1]) / likelihood
    return jnp.log(likelihood), chances
