"""Mixed models: error against seconds, beside lme4, glmmTMB and quadrature."""

import functools
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxuis as uis
from benchmarks import harness
from jaxuis._many.tables import read_groups
from problems import mixed
from problems.peak_memory import peak_megabytes
from problems.reference_data import Absent

NODES = {
    1: (1, 9, 25),
    2: (1, 9, 15, 25),
    3: (1, 3, 5, 7),
}  # on each axis, by dimension
LOGISTIC = "toenail1", "toenail2", "verbagg3", "simulated"  # what the peers can fit
_NEWTON_STEPS, _STEP_SIZES = 6, np.array([1, 0.3, 0.1, 0.01])


def ours(model, key):
    return uis.maximum_likelihood(key, *model.arguments, groups=model.groups)


class Quadrature:
    """Adaptive Gauss-Hermite quadrature, maximised by BFGS.

    One node is Laplace's method. The gradient follows the nodes as they adapt.
    Standard errors come from differences.
    """

    def __init__(self, model, num_nodes):
        size, groups = len(model.position), read_groups(model.data, model.groups)
        table = groups.padded(np.arange(len(groups)), groups.sizes.max())
        axis, weights = special.roots_hermitenorm(num_nodes)
        nodes = np.array([*itertools.product(axis, repeat=size)])
        logs = np.log([*itertools.product(weights, repeat=size)]).sum(axis=1)
        logs += np.sum(nodes**2, axis=1) / 2

        def joint(z, params, rows, count):
            terms = jax.vmap(model.log_likelihood, (None, 0, None))(z, rows, params)
            return model.log_prior(z, params) + terms @ (jnp.arange(len(terms)) < count)

        def of_group(params, mode, *item):
            def newton(z, params):
                curvature = jax.hessian(joint)(z, params, *item)
                return _solve(-curvature, jax.grad(joint)(z, params, *item))

            def safe_step(_, z):
                trials = z + _STEP_SIZES[:, None] * newton(z, fixed)
                return trials[
                    jax.vmap(lambda z: joint(z, fixed, *item))(trials).argmax()
                ]

            fixed = jax.lax.stop_gradient(params)
            mode = jax.lax.fori_loop(0, _NEWTON_STEPS, safe_step, mode)
            mode += newton(mode, params)  # which carries the mode's own derivative
            factor = _cholesky(
                _solve(-jax.hessian(joint)(mode, params, *item), jnp.eye(size))
            )
            found = jax.vmap(lambda z: joint(mode + factor @ z, params, *item))(nodes)
            return jax.nn.logsumexp(found + logs) + jnp.log(
                jnp.diag(factor)
            ).sum(), mode

        def loss(params, modes):
            each, modes = jax.vmap(of_group, (None, 0, 0, 0))(params, modes, *table)
            return -each.sum(), modes

        self.model, self.count = model, len(groups)
        self.both = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def fit(self):
        """The estimates, and their covariance."""
        modes, least = np.zeros((self.count, len(self.model.position))), np.inf

        def both(params):
            nonlocal modes, least
            (value, found), slopes = self.both(params, modes)
            if value < least:
                modes, least = np.asarray(found), value
            return float(value) / self.count, np.asarray(slopes) / self.count

        with jax.enable_x64():
            params = optimize.minimize(both, self.model.params, jac=True, tol=2e-5).x
            hessian = optimize.approx_fprime(params, lambda x: both(x)[1], 1e-5)
        return params, np.linalg.inv(self.count * hessian)


def _solve(matrix, right):
    """Unrolled, which for a batch of tiny matrices is much faster than LAPACK."""
    rows = list(jnp.column_stack([matrix, right]))
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][i]
        rows = [pivot if i == j else row - row[i] * pivot for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, len(rows) :].reshape(right.shape)


def _cholesky(matrix):
    columns = []
    for i in range(len(matrix)):
        columns.append(matrix[:, i] / jnp.sqrt(matrix[i, i]))
        matrix -= jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def in_r(model, repeats):
    """Each method's name, seconds and estimates."""
    if not shutil.which("Rscript"):
        raise Absent("Rscript is absent. conda-forge has r-lme4 and r-glmmtmb.")
    fixed, random, signs = model.data
    names = ["y", "group", *(f"x{i + 1}" for i in range(fixed.shape[1]))]
    size = random.shape[1]
    names += [f"z{i + 1}" for i in range(size)]
    with tempfile.TemporaryDirectory() as folder:
        path, columns = (
            Path(folder, "data.csv"),
            [signs > 0, model.groups, fixed, random],
        )
        np.savetxt(
            path,
            np.column_stack(columns),
            delimiter=",",
            header=",".join(names),
            comments="",
        )
        command = (
            "Rscript",
            Path(__file__).with_name("mixed_peers.R"),
            path,
            str(repeats),
        )
        output = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout
    if not output:
        raise Absent(
            "R has neither lme4 nor glmmTMB. conda-forge has r-lme4 and r-glmmtmb."
        )
    for name, *fields in (line.split(";") for line in output.splitlines()):
        seconds, _, effects, covariance = (np.array(x.split(), float) for x in fields)
        factor = np.linalg.cholesky(covariance.reshape(size, size))
        below = factor[np.tril_indices(size, -1)]
        yield name, seconds[0], np.r_[effects, np.log(np.diag(factor)), below]


def against_peers(key, quick):
    """Seconds once compiled, and the largest error in exact standard errors."""
    for name, (model, exact) in load(quick).items():
        if name not in LOGISTIC:
            continue
        fits = functools.partial(
            harness.timed, lambda i, m=model: ours(m, jax.random.fold_in(key, i))
        )
        runs, found = [fits(i) for i in range(2 if quick else 4)][1:], []
        for count in NODES[len(model.position)][: 1 if quick else None]:
            rule = Quadrature(model, count)
            times, ends = zip(*(harness.timed(rule.fit) for _ in range(3)), strict=True)
            found.append(
                (f"Quadrature in JAX, {count} on each axis", min(times), ends[-1][0])
            )
        if not quick:
            with harness.unless_absent("R"):
                found += in_r(model, 3)
            runs += [
                fits(i) for i in range(4, 7)
            ]  # before and after, as the machine drifts
        seconds = np.median([seconds for seconds, _ in runs])
        gaps = [np.abs(fit.params - exact.params) for _, fit in runs]
        found.insert(
            0, ("maximum_likelihood", seconds, exact.params + np.median(gaps, axis=0))
        )
        for method, theirs, params in found:
            yield {
                "model": name,
                "method": method,
                "seconds": theirs,
                "our time over that": seconds / theirs,
                "error": np.abs((params - exact.params) / exact.standard_error).max(),
            }


def errors(key, quick):
    """On ten keys, or three for personality3, against the exact maximum."""
    for name, (model, exact) in load(quick).items():
        count = 1 if quick else 3 if name == "personality3" else 10
        fits = [ours(model, own) for own in jax.random.split(key, count)]
        gaps = np.array([fit.params - exact.params for fit in fits])
        z = gaps / np.hypot([fit.monte_carlo_error for fit in fits], exact.params_error)
        ratios = np.array([fit.standard_error / exact.standard_error for fit in fits])
        values, noise = np.array([fit.log_likelihood for fit in fits]).T
        yield {
            "model": name,
            "warned": sum(bool(fit.warnings) for fit in fits),
            "largest error, in standard errors": np.abs(
                gaps / exact.standard_error
            ).max(),
            "root mean square, in Monte Carlo errors": np.sqrt(np.mean(z**2)),
            "largest": np.abs(z).max(),
            "standard errors off by, %": 100 * np.abs(ratios - 1).max(),
            "log likelihood's largest reported error": noise.max(),
            "its largest gap, in those": np.abs(
                (values - exact.log_likelihood)
                / np.hypot(noise, exact.log_likelihood_error)
            ).max(),
        }


def cold_start(key, quick):
    """Seconds in a new process, after imports; and for a second fit there."""
    regressions = [] if quick else ["regression20", "regression200"]
    for name in [*load(quick), *regressions]:
        yield {"model": name, **harness.in_new_process(*TASK, name, "again")}


def scaling(key, quick):
    """Simulated logistic pairs in a new process, with compilation."""
    for count in [50] if quick else [1000, 10_000, 100_000]:
        yield {"groups": count, **harness.in_new_process(*TASK, str(count))}


def load(quick):
    """Each model that has its data, with its exact maximum."""
    found = {}
    for name in ["simulated"] if quick else mixed.MODELS:
        with harness.unless_absent(name):
            model = _named(name)
            found[name] = model, model.exact()
    return found


def _named(name):
    if name.isdigit():
        return mixed.simulated_pairs(int(name))
    if name.startswith("regression"):
        return mixed.simulated_regression(int(name.removeprefix("regression")))
    return mixed.simulated_linear(8, 3) if name == "simulated" else mixed.MODELS[name]()


TASK = "-c", "from benchmarks.comparisons import mixed; mixed.run_task()"


def run_task():
    model = _named(sys.argv[1])
    seconds, fit = harness.timed(ours, model, jax.random.key(0))
    found = {
        "seconds": seconds,
        "peak MB": peak_megabytes(),
        "warnings": len(fit.warnings),
    }
    if "again" in sys.argv:
        found["seconds once compiled"] = harness.timed(ours, model, jax.random.key(1))[
            0
        ]
    exact = model.exact()
    found["error, in standard errors"] = np.abs(
        (fit.params - exact.params) / exact.standard_error
    ).max()
    print(json.dumps(found))


def main():
    harness.report_sections(
        "mixed", __doc__, (errors, against_peers, cold_start, scaling)
    )


if __name__ == "__main__":
    main()
