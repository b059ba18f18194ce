"""Whether the answers that estimate_each and evidence_each call reliable are right."""

import collections

import jax
import numpy as np

import jaxuis as uis
from benchmarks import harness
from problems.batches import BATCHES
from problems.laws import LAWS

LEVELS = np.array([0.025, 0.5, 0.975])


def rows_of(name, count, keys):
    batch = BATCHES[name](count)
    truth = batch.truth()
    for call, exact in (
        (uis.estimate_each, truth.mean),
        (uis.evidence_each, truth.log_z),
    ):
        runs = [call(key, *batch.arguments, groups=batch.groups) for key in keys]
        errors = [abs((x.mean - exact) / x.standard_error)[x.is_reliable] for x in runs]
        covered = [np.mean(z < 1.96) for z in errors]
        reasons = collections.Counter(why for x in runs for why in x.reasons if why)
        least = ""
        if call is uis.estimate_each:
            worth = [(truth.deviation / x.standard_error)[x.is_reliable] for x in runs]
            least = np.concatenate(worth).min() ** 2
        yield {
            "batch": name,
            "call": call.__name__,
            "largest error, in standard errors": max(z.max() for z in errors),
            "covered": f"{np.mean(covered):.1%}",
            "on any one key": f"{min(covered):.1%} to {max(covered):.1%}",
            "most flagged": f"{max(np.mean(~x.is_reliable) for x in runs):.1%}",
            "reasons": dict(reasons),
            "fewest effective draws": least,
            "evaluations": np.mean([x.cost for x in runs]),
        }


def quantile_row(name, count, keys):
    laws = LAWS[name](count)
    exact, errors, misses, flagged = laws.quantiles(LEVELS), [], [], []
    for key in keys:
        found = uis.estimate_each(key, *laws.arguments, quantiles=LEVELS)
        is_reliable = found.is_reliable
        errors.append(
            abs((found.quantiles - exact) / found.quantile_errors)[is_reliable]
        )
        misses.append((laws.cdf(found.quantiles.T).T - LEVELS)[is_reliable])
        flagged.append(np.mean(~is_reliable))
    covered = np.mean(np.vstack(errors) < 1.96, axis=0)
    worth = LEVELS * (1 - LEVELS) / np.mean(np.vstack(misses) ** 2, axis=0)
    return {
        "laws": name,
        "largest error, in standard errors": np.vstack(errors).max(),
        "covered": f"{covered.min():.1%} to {covered.max():.1%}",
        "exact draws that the worst level is worth": worth.min(),
        "most flagged": f"{max(flagged):.1%}",
    }


def main():
    parser, names = harness.parser(__doc__), [*BATCHES, "quantiles"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    count, num_keys = (10, 1) if options.quick else (1000, 10)
    keys, rows = jax.random.split(jax.random.key(options.seed), num_keys), []
    batches = [name for name in options.only if name in BATCHES]
    for name in harness.progress(batches[: 3 if options.quick else None], "batches"):
        with harness.unless_absent(name):
            rows += rows_of(name, count, keys)
    tables = {f"{count} problems, {num_keys} keys": rows} if rows else {}
    if "quantiles" in options.only:
        laws = [*LAWS][: 1 if options.quick else None]
        tables["quantiles"] = [quantile_row(name, count, keys) for name in laws]
    harness.report("verdicts", options, tables)


if __name__ == "__main__":
    main()
