"""The bias of SNIS, and its removal, on the eight schools.

The data are estimated effects of coaching on test scores, from D. B. Rubin (1981),
"Estimation in parallel randomized experiments", Journal of Educational Statistics 6,
377-401. The model is

    y ~ N(θ, σ),   θ = μ + τ z,   z ~ N(0, 1),   μ ~ N(0, 5),   τ ~ half-Cauchy(5).
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import jaxuis as uis

_EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
_ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
_PRIOR_SCALE = 5.0
_NAMES = ["mu", "tau", *(f"theta[{school}]" for school in "ABCDEFGH")]
_NUM_PARTICLES = 4


def _sample_prior(key: Array, count: int) -> dict[str, Array]:
    normals = jax.random.normal(key, (count, 2 + len(_EFFECTS)))
    tau = _PRIOR_SCALE * jnp.tan(
        jnp.pi / 2 * jax.lax.erf(jnp.abs(normals[:, 1]) / 2**0.5)
    )
    return {
        "mu": _PRIOR_SCALE * normals[:, 0],
        "tau": jnp.abs(tau),
        "z": normals[:, 2:],
    }


def _log_prior(x: dict[str, Array]) -> Array:
    tau = jnp.log(2) + stats.cauchy.logpdf(x["tau"], scale=_PRIOR_SCALE)
    return (
        tau
        + stats.norm.logpdf(x["mu"], scale=_PRIOR_SCALE)
        + stats.norm.logpdf(x["z"]).sum()
    )


def _log_posterior(x: dict[str, Array]) -> Array:
    return (
        _log_prior(x) + stats.norm.logpdf(_EFFECTS, _quantities(x)[2:], _ERRORS).sum()
    )


def _quantities(x: dict[str, Array]) -> Array:
    return jnp.concatenate(
        [jnp.stack([x["mu"], x["tau"]]), x["mu"] + x["tau"] * x["z"]]
    )


def _exact_means() -> np.ndarray:
    """Given τ the model is normal, so one quadrature is enough."""
    quantiles = (np.arange(20_000) + 0.5) / 20_000
    tau = _PRIOR_SCALE * np.tan(np.pi / 2 * quantiles)[:, None]
    variances = _ERRORS**2 + tau**2
    precision = _PRIOR_SCALE**-2 + np.sum(1 / variances, axis=1, keepdims=True)
    mu = np.sum(_EFFECTS / variances, axis=1, keepdims=True) / precision
    misfit = np.sum(np.log(variances) + _EFFECTS**2 / variances, axis=1, keepdims=True)
    likelihood = np.exp((precision * mu**2 - np.log(precision) - misfit) / 2)
    theta = mu + tau**2 / variances * (_EFFECTS - mu)
    return np.average(np.hstack([mu, tau, theta]), axis=0, weights=likelihood[:, 0])


def show(key: Array, replicates: int) -> None:
    """Print both estimates beside the exact means."""
    key, snis_key = jax.random.split(key)
    # The data are weak, so the prior is a fair proposal, and its weights are bounded.
    problem = _log_posterior, uis.Proposal(_sample_prior, _log_prior), _quantities

    def one(key: Array) -> uis.Estimate:
        return uis.coupling_uis(key, *problem, num_particles=_NUM_PARTICLES)

    unbiased = uis.summarize_replicates(one, key, replicates)
    started = time.perf_counter()  # the same run again, now that it is compiled
    uis.summarize_replicates(one, key, replicates)
    seconds = time.perf_counter() - started
    budget = round(unbiased.mean_cost)
    biased = uis.summarize_replicates(
        lambda key: uis.snis(key, *problem, num_particles=budget),
        snis_key,
        replicates,
    )

    print(
        f"Eight schools (Rubin, 1981): posterior means from {replicates:,} "
        "small estimates."
    )
    print(
        f"Each costs {unbiased.mean_cost:.1f} weight evaluations if unbiased, and "
        f"{budget} by SNIS.\n"
    )
    print(f"{'':9}{'exact':>7}{'unbiased':>19}{'z':>7}{'SNIS':>19}{'z':>7}")
    for row, (name, truth) in enumerate(zip(_NAMES, _exact_means(), strict=True)):
        cells = [(run.mean[row], run.standard_error[row]) for run in (unbiased, biased)]
        text = "".join(f"{m:9.3f} +/- {e:5.3f}{(m - truth) / e:7.1f}" for m, e in cells)
        print(f"{name:9}{truth:7.3f}{text}")
    print(
        "\nz is the error in standard errors. 'exact' is by quadrature.\n"
        "With blocks this small, removing the bias costs a wider standard error."
    )
    for warning in unbiased.warnings:
        print(f"Warning: {warning}")
    print(
        f"{replicates / seconds:,.0f} "
        f"unbiased estimates a second ({unbiased.cost / seconds:,.0f} weight "
        "evaluations), once compiled."
    )
