"""Whatever a fit reports, for a model with one effect, from a grid in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, optimize, special

_NODES = np.linspace(-8, 8, 401)


class Grid:
    """Use it under `jax.enable_x64`. `model` is a `Mixed` whose x has shape (1,)."""

    def __init__(self, model, weights=1.0):
        self.model, self.weights = model, weights
        labels, self.owners = np.unique(model.groups, return_inverse=True)
        self.count, self.rows = len(labels), jax.tree.map(np.array, model.data)
        self._fall = jax.jit(jax.value_and_grad(lambda x: -self.total(x)))
        self.params, self.top = self._highest(np.array(model.params), [])
        self.covariance = np.linalg.inv(-jax.jit(jax.hessian(self.total))(self.params))
        self.scores = np.array(jax.jit(jax.jacfwd(self.log_z))(self.params))

    def log_prior(self, params):
        return jax.vmap(self.model.log_prior, (0, None))(_NODES[:, None], params)

    def log_joint(self, params):
        """With a row for each group, and a column for each node."""
        terms = self._at_nodes(self.model.log_likelihood, params)
        totals = jax.ops.segment_sum(terms, self.owners, self.count)
        return totals + self.log_prior(params)[None]

    def log_z(self, params):
        return jax.nn.logsumexp(self.log_joint(params), 1, _NODES[1] - _NODES[0])

    def total(self, params):
        return jnp.sum(self.weights * self.log_z(params))

    def sandwich(self):
        effects = np.c_[self.weights * np.ones(self.count)] * self.scores
        return self.covariance @ effects.T @ effects @ self.covariance

    def profile_interval(self, place, level=0.95):
        def excess(value):
            start = np.where(np.arange(len(self.params)) == place, value, self.params)
            fall = self.top - self._highest(start, [place])[1]
            return 2 * fall - special.chdtri(1, 1 - level)

        centre, error = self.params[place], self.covariance[place, place] ** 0.5
        ends = (centre + x * error for x in (-4, 4))
        return [optimize.brentq(excess, centre, x, xtol=error / 1000) for x in ends]

    def predict(self, fn, is_known):
        """The mean for each of the model's own rows, and its error."""

        def means(params):
            logs = jnp.where(
                is_known[:, None],
                self.log_joint(params)[self.owners],
                self.log_prior(params)[None],
            )
            return jnp.sum(jax.nn.softmax(logs) * self._at_nodes(fn, params), axis=1)

        slopes = np.array(jax.jit(jax.jacfwd(means))(self.params))
        variances = np.sum(slopes @ self.covariance * slopes, axis=1)
        return np.array(jax.jit(means)(self.params)), np.sqrt(variances)

    def quantiles(self, levels):
        """Of each group's x. Splines of the log density make the grid finer."""
        fine = np.linspace(-8, 8, 32_001)
        logs = interpolate.CubicSpline(_NODES, self.log_joint(self.params), 1)(fine)
        masses = special.softmax(logs, axis=1)
        return np.array([np.interp(levels, x.cumsum() - x / 2, fine) for x in masses])

    def _at_nodes(self, function, params):
        of_row = jax.vmap(function, (0, None, None))
        return jax.vmap(of_row, (None, 0, None))(_NODES[:, None], self.rows, params)

    def _highest(self, start, held):
        bounds = [(x, x) if i in held else (None, None) for i, x in enumerate(start)]
        found = optimize.minimize(self._fall, start, jac=True, bounds=bounds, tol=1e-12)
        return found.x, -found.fun
