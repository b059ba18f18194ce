"""Variance times seconds of a minibatch gradient, over IWAE's or SNIS's with 2N."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxuis as uis
from benchmarks import harness, peers

LATENT, HIDDEN, OBSERVED = 4, 64, 64
PROPOSAL = uis.proposals.normal(jnp.zeros(LATENT), 1.1)
QUASI = uis.proposals.quasi_random(PROPOSAL)


def decoder_model(weights, image):
    """A small network that every replicate shares, and one image for each."""

    def log_joint(z):
        logits = weights[1] @ jnp.tanh(weights[0] @ z)
        return jnp.sum(image * logits - jnp.logaddexp(0, logits)) - z @ z / 2

    return log_joint


def first(z):
    return z[0]


def contests(size):
    """Each biased estimator, written by hand, with those that are set against it."""

    def by_hand(output, proposal=PROPOSAL):
        return lambda key, log_joint: peers.plain_block(
            log_joint, proposal, 2 * size, key, first
        )[output]

    def ours(estimator, proposal=PROPOSAL, *f):
        return lambda *problem: (
            estimator(*problem, proposal, *f, num_particles=size).value
        )

    return [
        (
            by_hand(0),
            {
                "likelihood_loss": ours(uis.likelihood_loss),
                "log_normalizer": ours(uis.log_normalizer),
                "likelihood_loss, quasi-random": ours(uis.likelihood_loss, QUASI),
                "IWAE, quasi-random": by_hand(0, QUASI),
            },
        ),
        (by_hand(1), {"coupling_uis": ours(uis.coupling_uis, PROPOSAL, first)}),
    ]


def training_step(estimator, weights, images, tile=None):
    """`key -> (loss, gradient)`. With `tile`, that many images are taken at a time."""

    def loss(weights, keys, images):
        def one(key, image):
            return estimator(key, decoder_model(weights, image))

        return jax.vmap(one)(keys, images).sum()

    @jax.jit
    def step(weights, key):
        batch = jax.random.split(key, len(images)), images
        if tile is None:
            return jax.value_and_grad(loss)(weights, *batch)
        tiles = jax.tree.map(lambda x: x.reshape(-1, tile, *x.shape[1:]), batch)
        parts = jax.lax.map(lambda x: jax.value_and_grad(loss)(weights, *x), tiles)
        return jax.tree.map(lambda x: x.sum(axis=0), parts)

    return lambda key: step(weights, key)


def variance(step, key, repeats):
    """Over keys and for fixed images, summed over the parameters."""
    gradients = [ravel_pytree(step(k)[1])[0] for k in jax.random.split(key, repeats)]
    return np.var(gradients, axis=0, ddof=1).sum()


def compare(key, weights, images, size, quick):
    """Rows for one N. Images are independent, so the variances need only one batch."""
    batches = [16] if quick else [128, 4096]
    for baseline, rivals in contests(size)[: 1 if quick else None]:
        estimators, variances = {"baseline": baseline, **rivals}, {}
        for batch in batches:
            # Tiles that fit the cache help every contender, so each gets its best.
            tiles = [None] if batch <= 128 else [None, 128]
            steps = {
                (name, tile): training_step(estimator, weights, images[:batch], tile)
                for name, estimator in estimators.items()
                for tile in tiles
            }
            trial, _ = harness.race(steps, key, 1)
            fastest = {
                name: steps[name, min(tiles, key=lambda t, name=name: trial[name, t])]
                for name in estimators
            }
            rounds = 1 if quick else 61 if batch <= 128 else 11
            best, _ = harness.race(fastest, key, rounds)
            variances = variances or {
                name: variance(steps[name, None], key, 3 if quick else 300)
                for name in estimators
            }
            for name in rivals:
                time = best[name] / best["baseline"]
                noise = variances[name] / variances["baseline"]
                yield {
                    "estimator": name,
                    "N": size,
                    "batch": batch,
                    "baseline, ms": 1e3 * best["baseline"],
                    "time": time,
                    "variance": noise,
                    "variance x time": time * noise,
                }


def problem(key):
    keys = jax.random.split(key, 3)
    weights = (
        jax.random.normal(keys[0], (HIDDEN, LATENT)) / 2,
        jax.random.normal(keys[1], (OBSERVED, HIDDEN)) / 50,
    )
    return weights, jax.random.bernoulli(keys[2], 0.5, (4096, OBSERVED)).astype(float)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 32])
    options = parser.parse_args()
    problem_key, key = jax.random.split(jax.random.key(options.seed))
    rows = [
        row
        for size in harness.progress(
            [4] if options.quick else options.sizes, "gradients"
        )
        for row in compare(key, *problem(problem_key), size, options.quick)
    ]
    harness.report("gradient_speed", options, {"over the biased baseline": rows})


if __name__ == "__main__":
    main()
