"""How fast jaxuis is, beside hand-written SNIS, a textbook loop, NUTS and Numba."""

import contextlib
import functools
import heapq
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32

import jaxuis as uis
from benchmarks import harness, peers
from benchmarks.timing import fresh
from problems import models, paper_data
from problems.nuts import nuts_sampler
from problems.optional import lazy

blackjax = lazy("blackjax")
scalar_loop = lazy("benchmarks.timing.scalar_loop")

# An accelerator needs far wider batches than a CPU to be kept busy.
ACCELERATOR_SCALE = 64


def with_laplace(log_density, size):
    return log_density, uis.proposals.laplace(log_density, jnp.zeros(size))


def pima():
    return with_laplace(models.pima(), 5)


def exponential():
    return uis.examples.exponential(3)[:2]


def logistic():
    return with_laplace(
        models.logistic_posterior(*paper_data.incomplete_logistic_data()[:2], 10.0), 10
    )


def coupling(problem, size):
    return lambda key: uis.coupling_uis(key, *problem, num_particles=size)


def replicated(one, count):
    return lambda key: uis.replicate(one, key, count, progress=False)


def overhead_of(key, problem, size, count, chunks, rounds):
    """Seconds for each weight evaluation: ours, and SNIS's at its best chunk size."""
    block = functools.partial(peers.plain_block, *problem, size)
    contenders = {
        chunk: peers.in_chunks(lambda key: block(key)[1], count, chunk // size)
        for chunk in chunks
    }
    contenders["ours"] = replicated(coupling(problem, size), count // 2)
    seconds, results = harness.race(contenders, key, rounds)
    ours = seconds.pop("ours") / float(results["ours"].cost.sum())
    best = min(seconds[c] / (np.prod(results[c].shape[:2]) * size) for c in seconds)
    return ours, best


def overhead(key, quick, scale):
    """Time per weight evaluation, over that of SNIS at its best chunk size."""
    cases = [(pima, size, 2**18, [2**8, 2**10, 2**12]) for size in (5, 32)]
    cases += [(logistic, size, 2**19, [2**10, 2**12, 2**14]) for size in (5, 32)]
    cases += [(exponential, 32, 2**24, [2**16, 2**18, 2**20])]
    for make, size, budget, chunks in [(pima, 5, 2**10, [2**8])] if quick else cases:
        with harness.unless_absent(f"overhead on {make.__name__}"):
            sizes = size, scale * budget // size, [scale * chunk for chunk in chunks]
            ours, best = overhead_of(key, make(), *sizes, 1 if quick else 5)
            yield {
                "problem": "Pima" if make is pima else make.__name__,
                "N": size,
                "ours, ns": 1e9 * ours,
                "SNIS, ns": 1e9 * best,
                "ratio": ours / best,
            }


def compaction(key, quick, scale):
    """How many times faster than the textbook vmapped `while_loop`."""
    cases = [("exponential, p = 2.1", uis.examples.exponential(2.1)[:2], 24, 2**16)]
    if not quick:
        cases.append(("logistic", logistic(), 5, 2**14))
    for name, problem, size, count in cases:
        count, one = scale * (2**8 if quick else count), coupling(problem, size)
        textbook = functools.partial(peers.textbook_coupling, *problem, size)
        contenders = {
            c: peers.in_chunks(textbook, count, c)
            for c in {count, *([] if quick else [128 * scale, 1024 * scale])}
        }
        contenders["vmap"] = jax.jit(
            lambda key, one=one, n=count: jax.vmap(one)(jax.random.split(key, n))
        )
        contenders["replicate"] = replicated(one, count)
        seconds, _ = harness.race(contenders, key, 1 if quick else 3)
        ours = {way: seconds.pop(way) for way in ("vmap", "replicate")}
        yield {
            "problem": name,
            "N": size,
            "replicates": count,
            **{f"{way}, ms": 1e3 * time for way, time in ours.items()},
            **{
                f"{way}, times faster": seconds[count] / time
                for way, time in ours.items()
            },
            "vmap, against the textbook in its best chunks": min(seconds.values())
            / ours["vmap"],
        }


def against_nuts(key, quick, scale):
    """Effective samples a second for the worst of Pima's posterior means."""
    log_density = models.pima()
    sample = nuts_sampler(log_density, jnp.zeros(5), key, 20 if quick else 1000)
    draws = scale * (64 if quick else 16_384)
    contenders = {
        chains: functools.partial(
            lambda chains, key: sample(key, chains, draws // chains), chains
        )
        for chains in ([1] if quick else [scale, 8 * scale, 32 * scale])
    }
    contenders["ours"] = replicated(
        coupling(with_laplace(log_density, 5), 32), draws // 2
    )
    seconds, results = harness.race(contenders, key, 1 if quick else 3)
    errors = uis.summarize(results.pop("ours")).standard_error
    variance = np.var(next(iter(results.values())), axis=(0, 1))
    ours = np.min(variance / errors**2) / seconds["ours"]
    rates = {
        c: float(jax.jit(blackjax.ess)(x).min()) / seconds[c]
        for c, x in results.items()
    }
    best = max(rates, key=rates.get)
    yield {
        "problem": "Pima",
        "ours": ours,
        "NUTS": rates[best],
        "best chains": best,
        "ratio": ours / rates[best],
    }


def against_numba(key, quick, scale):
    """Replicates a second on the exponential example at p = 3, N = 32."""
    count, cores = scale * (2**8 if quick else 2**19), os.cpu_count()
    ours = replicated(coupling(exponential(), 32), count)
    contenders = {
        n: functools.partial(scalar_loop.coupling, 3, 32, count, n) for n in (1, cores)
    }
    contenders["threefry"] = ours
    contenders["philox"] = lambda key: ours(
        jax.random.wrap_key_data(jax.random.key_data(key), impl="philox4x32")
    )
    if quick:
        del contenders["threefry"]
    seconds, _ = harness.race(contenders, key, 1 if quick else 5)
    for kind in [kind for kind in contenders if isinstance(kind, str)]:
        yield {
            "key": kind,
            "ours": count / seconds[kind],
            "over Numba on one thread": seconds[1] / seconds[kind],
            "over Numba on every core": seconds[cores] / seconds[kind],
        }


def step_keys(key, quick, scale):
    """Time with JAX's own ways to derive a block's key, over time with our Threefry."""

    def by_jax_hash(words, first, second):
        counters = jnp.concatenate([first, jnp.broadcast_to(second, first.shape)])
        return jnp.bitwise_xor(*threefry_2x32(words, counters).reshape(2, -1))

    def by_fold_in(key, index, num_uniforms):
        block_key, uniform_key = jax.random.split(jax.random.fold_in(key, index))
        return block_key, jax.random.uniform(uniform_key, (num_uniforms,))

    patches = {
        "ours": contextlib.nullcontext(),
        "threefry_2x32": mock.patch("jaxuis._jax.keys.threefry", by_jax_hash),
        "fold_in": mock.patch("jaxuis._kernels.feeding.step_randomness", by_fold_in),
    }
    keys = jax.random.split(key, scale * (2**8 if quick else 2**16))
    for size in [2] if quick else [2, 8, 32]:
        contenders, compiling = {}, {}
        for name, patch in patches.items():
            one = coupling(exponential(), size)
            with patch:
                lowered = jax.jit(jax.vmap(one)).lower(keys)
            compiling[name], program = harness.timed(lowered.compile)
            contenders[name] = lambda _, program=program: program(keys)
        seconds, _ = harness.race(contenders, key, 1 if quick else 15)
        yield {
            "N": size,
            **{name: seconds[name] / seconds["ours"] for name in patches},
            **{f"{name}, compiling": compiling[name] for name in patches},
        }


def compile_time(key, quick, scale):
    """Seconds to build one estimator on Pima: the median of three new traces."""
    problem, width = pima(), 16_384 * scale
    cases = {
        "jit": (lambda one: one, key),
        f"jit(vmap), {width:,}": (jax.vmap, jax.random.split(key, width)),
    }
    for name, (transform, keys) in list(cases.items())[: 1 if quick else 2]:
        times = []
        for _ in range(1 if quick else 3):
            lowering, lowered = harness.timed(
                jax.jit(transform(coupling(problem, 32))).lower, keys
            )
            compiling = harness.timed(lowered.compile)[0]
            times.append([lowering, compiling, lowering + compiling])
        medians = np.median(times, axis=0)
        yield {
            "program": name,
            **dict(zip(["trace and lower", "XLA", "in all"], medians, strict=True)),
        }


def occupancy(seed, quick):
    """Loop iterations counted from real meeting times, at p = 2.1 and N = 24."""
    count = 2**8 if quick else 2**16
    one = coupling(uis.examples.exponential(2.1)[:2], 24)
    steps = np.array(uis.replicate(one, jax.random.key(seed), count).meeting_time) - 1
    for width in (count, count // 8, count // 128):
        free_at = [0] * width
        for length in steps[steps > 0]:
            heapq.heapreplace(free_at, free_at[0] + int(length))
        busy = steps.sum() / (width * max(free_at))
        yield {"lanes": width, "iterations": max(free_at), "busy": f"{busy:.1%}"}


def cold_start(seed, quick):
    """Seconds from nothing to a standard error on Pima, compilation included."""
    for error in [1e-2] if quick else [1e-3, 3e-4]:
        for task in ["laplace, estimate", "fit, estimate", "NUTS"][: 1 if quick else 3]:
            yield {
                "method": task,
                "error asked": error,
                **fresh.in_new_process(task, error, seed),
            }


def scaling(seed, quick):
    """Time and peak memory on the exponential example at p = 3, N = 8."""
    cases = [("replicate", 10**n) for n in range(4, 8)] + [
        ("summarize_replicates", 10**8)
    ]
    for task, count in cases[:1] if quick else cases:
        found = fresh.in_new_process(task, count, seed)
        yield {
            "function": task,
            "replicates": f"{count:.0e}",
            **found,
            "µs each": 1e6 * found["seconds"] / count,
        }


IN_EACH_PRECISION = [
    overhead,
    compaction,
    against_nuts,
    against_numba,
    step_keys,
    compile_time,
]
IN_FLOAT32 = [occupancy, cold_start, scaling]
TABLE = ["overhead", "compaction", "against_nuts", "compile_time"]


def main():
    sections = {section.__name__: section for section in IN_EACH_PRECISION + IN_FLOAT32}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument(
        "--table",
        action="store_const",
        dest="only",
        const=TABLE,
        help="only the sections that suit any device",
    )
    parser.add_argument(
        "--scale",
        type=int,
        default=1 if jax.default_backend() == "cpu" else ACCELERATOR_SCALE,
        help="multiplies the batches, and the baselines' chunks and chains",
    )
    parser.add_argument("--precision", nargs="+", choices=["float32", "float64"])
    parser.add_argument(
        "--key", default="threefry2x32", help="the key type, for both sides"
    )
    options = parser.parse_args()
    precisions = (
        options.precision or ["float32", "float64"][: 1 if options.quick else 2]
    )

    tables = {}
    for name in harness.progress(options.only, "speed"):
        section = sections[name]
        rows = tables[f"{name}: {section.__doc__}"] = []
        with harness.unless_absent(name):
            if section in IN_FLOAT32:
                rows += section(options.seed, options.quick)
                continue
            for precision in precisions:
                with jax.enable_x64(precision == "float64"):
                    key = jax.random.key(options.seed, impl=options.key)
                    for row in section(key, options.quick, options.scale):
                        rows.append({"precision": precision, **row})
    harness.report("speed", options, tables)


if __name__ == "__main__":
    main()
