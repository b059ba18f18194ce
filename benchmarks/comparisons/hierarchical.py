"""`hierarchical` beside NumPyro's NUTS on all the variables, for the whole job."""

import concurrent.futures
import json
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems import hierarchies, mixed
from problems.optional import lazy

arviz, numpyro = lazy("arviz"), lazy("numpyro")

CHAINS, BAD_K = 2, 0.7
LARGEST = "10000"  # it gets one call, and only the form that won at every smaller size


def problem_of(name):
    """A toenail model by its name, or a simulated trial with this many groups."""
    if name.startswith("toenail"):
        return hierarchies.toenail(int(name[-1]))
    return hierarchies.simulated_trial(int(name))


class Nuts:
    """A chain in each thread, with a dense mass matrix for the shared parameters."""

    def __init__(self, problem, is_centred, warm_up, num_draws):
        model = problem.model
        labels, owners = np.unique(model.groups, return_inverse=True)
        size, rows = len(model.position), jax.tree.map(jnp.asarray, model.data)

        def parts(position):
            params, z = position["params"], position["effects"]
            prior = problem.log_hyperprior(params)
            if is_centred:
                factor = mixed.lower_factor(params[-size * (size + 1) // 2 :], size)
                z = z @ jnp.linalg.inv(factor).T
                prior -= len(labels) * jnp.log(jnp.diag(factor)).sum()
            terms = jax.vmap(model.log_likelihood, (0, 0, None))(
                z[owners], rows, params
            )
            return prior - jnp.sum(z**2) / 2, terms

        def potential(position):
            prior, terms = parts(position)
            return -prior - terms.sum()

        def of_groups(position):
            return jax.ops.segment_sum(parts(position)[1], owners, len(labels))

        init, step = numpyro.infer.hmc.hmc(potential)

        def adapt(key):
            effects = jax.random.normal(jax.random.fold_in(key, 1), (len(labels), size))
            start = {"params": jnp.asarray(model.params, float), "effects": effects}
            state = init(start, warm_up, dense_mass=[("params",)], rng_key=key)
            return jax.lax.fori_loop(0, warm_up, lambda _, x: step(x), state)

        def sample(state):
            def one(state, _):
                state = step(state)
                return state, (state.z["params"], of_groups(state.z))

            return jax.lax.scan(one, state, length=num_draws)[1]

        def compile_both():
            key = jax.random.key(0)
            self.adapt = jax.jit(adapt).lower(key).compile()
            self.sample = jax.jit(sample).lower(self.adapt.out_info).compile()

        self.compilation = harness.timed(compile_both)[0]

    def run(self, key):
        """Seconds, with the draws scaled up to 10,000 effective ones; draws; terms."""
        warming, states = harness.timed(
            in_threads, self.adapt, jax.random.split(key, CHAINS)
        )
        sampling, found = harness.timed(in_threads, self.sample, states)
        draws, terms = map(np.array, zip(*found, strict=True))
        worst = numpyro.diagnostics.effective_sample_size(draws).min()
        return warming + sampling * 10_000 / worst, draws, terms


def in_threads(function, inputs):
    with concurrent.futures.ThreadPoolExecutor(CHAINS) as pool:
        return [*pool.map(lambda x: jax.block_until_ready(function(x)), inputs)]


def ours(name, seed, num_calls):
    """A first call in this process, and the median of a few more."""
    problem = problem_of(name)

    def call(seed):
        key, groups = jax.random.key(seed), problem.model.groups
        return uis.hierarchical(key, *problem.arguments, groups=groups)

    calls = [harness.timed(call, seed + i) for i in range(num_calls)]
    (cold, _), (_, second) = calls[0], calls[-1]
    folds = second.leave_one_out()
    return {
        "cold": cold,
        "compiled": float(np.median([x for x, _ in calls[1:] or calls])),
        "points for each group": float(second.num_points.mean()),
        "effective draws": float(second.effective_samples.min()),
        "warnings": sum(len(x.warnings) for _, x in calls),
        "elpd": folds.elpd,
        "means": second.mean.tolist(),
    }


def row_of(name, key, quick):
    problem, seed = problem_of(name), int(jax.random.randint(key, (), 0, 1000))
    sizes = (20, 20) if quick else (500, 2000 if name.startswith("toenail") else 1000)
    each = []
    for is_centred in (False,) if name == LARGEST else (False, True):
        nuts = Nuts(problem, is_centred, *sizes)
        each.append((*nuts.run(key), nuts.compilation, is_centred))
    call = "from benchmarks.comparisons import hierarchical as x; x.run_task()"
    num_calls = 1 if quick else {LARGEST: 1, "toenail1": 8, "toenail2": 8}.get(name, 4)
    own = harness.in_new_process("-c", call, name, str(seed), str(num_calls))
    seconds, draws, terms, compilation, is_centred = min(each, key=lambda x: x[0])
    errors = draws.std((0, 1)) / numpyro.diagnostics.effective_sample_size(draws) ** 0.5
    gaps = (draws.mean((0, 1)) - own.pop("means")) / errors
    return own | {
        "NUTS, cold": seconds + compilation,
        "NUTS, compiled": seconds,
        "largest gap, in NUTS's errors": float(np.abs(gaps).max()),
        "centred": is_centred,
        "times faster, compiled": seconds / own["compiled"],
        **smoothed(terms),
    }


def smoothed(terms):
    """Leave-one-group-out by Pareto smoothing, given each draw's effects."""
    groups = {
        "posterior": {"x": terms[..., 0]},
        "log_likelihood": {"y": terms.astype(float)},
    }
    is_old = arviz.__version__.startswith("0.")
    with warnings.catch_warnings(action="ignore"):
        data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
        found = arviz.loo(data, pointwise=True, reff=1.0)
    scores = found.loo_i if is_old else found.elpd_i
    return {
        "smoothed elpd": float(scores.sum()),
        "bad k": int(np.sum(found.pareto_k > BAD_K)),
    }


def toenail(key, quick):
    """Seconds on the toenail data. Ours have the evidence and leave-one-group-out."""
    for name in ["toenail1"] if quick else ["toenail1", "toenail2"]:
        yield {"model": name, **row_of(name, key, quick)}


def scaling(key, quick):
    """Seconds for a simulated trial like the first, with seven visits in each group."""
    for count in [20] if quick else [100, 1000, 10_000]:
        yield {"groups": count, **row_of(str(count), key, quick)}


def run_task():
    print(json.dumps(ours(sys.argv[1], *map(int, sys.argv[2:]))))


def main():
    harness.report_sections("hierarchical", __doc__, (toenail, scaling))


if __name__ == "__main__":
    main()
