"""A small variational autoencoder, trained by each loss for the same time."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import stats

import jaxuis as uis
from benchmarks import harness, peers
from jaxuis.proposals import quasi_random

LATENT, BATCH = 6, 64


class Vae(eqx.Module):
    encoder: eqx.nn.MLP
    decoder: eqx.nn.MLP

    def proposal(self, image):
        loc, log_scale = jnp.split(self.encoder(image), 2)
        return uis.proposals.student_t(loc, jnp.exp(log_scale))

    def log_joint(self, image):
        def log_density(z):
            misfit = optax.sigmoid_binary_cross_entropy(self.decoder(z), image).sum()
            return stats.norm.logpdf(z).sum() - misfit

        return log_density


def unbiased_loss(size, convert=lambda proposal: proposal):
    """The decoder maximises likelihood; the encoder minimises KL(posterior ‖ it)."""

    def loss(vae, key, image):
        problem = vae.log_joint(image), convert(vae.proposal(image))
        return uis.likelihood_loss(key, *problem, num_particles=size).value

    return loss


def iwae_loss(size, convert=lambda proposal: proposal):
    def loss(vae, key, image):
        problem = vae.log_joint(image), convert(vae.proposal(image))
        return -peers.plain_block(*problem, size, key)[0]

    return loss


def new_vae(key):
    """The arrays of an untrained model, and the rest of it."""
    keys = jax.random.split(key)
    encoder = eqx.nn.MLP(64, 2 * LATENT, 32, 1, jnp.tanh, key=keys[0])
    decoder = eqx.nn.MLP(LATENT, 64, 32, 1, jnp.tanh, key=keys[1])
    return eqx.partition(Vae(encoder, decoder), eqx.is_array)


def batch_loss(arrays, rest, loss, key, images):
    of_image = functools.partial(loss, eqx.combine(arrays, rest))
    return jax.vmap(of_image)(jax.random.split(key, len(images)), images).mean()


def trainer(loss, rest, images):
    def gradient(arrays, key):
        pick_key, key = jax.random.split(key)
        batch = jax.random.choice(pick_key, images, (BATCH,))
        return jax.grad(batch_loss)(arrays, rest, loss, key, batch)

    adam = optax.adam(lambda step: 1e-2 / jnp.sqrt(1 + step / 300))
    optimizer = optax.apply_if_finite(
        optax.chain(optax.clip_by_global_norm(50), adam), 100
    )
    return harness.Trainer(gradient, optimizer)


@eqx.filter_jit
def log_likelihood(vae, key, images):
    """The mean over images, each by 2,000 particles."""
    keys = jax.random.split(key, len(images))
    return -jax.lax.map(lambda x: iwae_loss(2000)(vae, *x), (keys, images)).mean()


def results(key, images, quick):
    binary = jnp.array(np.random.default_rng(0).permutation(images) > 0.5, float)
    training, held_out = binary[:1500], binary[1500 : 1504 if quick else None]
    losses = {f"likelihood_loss, N = {n}": unbiased_loss(n) for n in (4, 16)}
    losses["likelihood_loss, quasi-random, N = 4"] = unbiased_loss(4, quasi_random)
    losses |= {f"IWAE, N = {n}": iwae_loss(n) for n in (1, 8, 32)}
    losses["IWAE, quasi-random, N = 8"] = iwae_loss(8, quasi_random)
    seconds, rest = 0.01 if quick else 4, new_vae(key)[1]

    def scores(method, key):
        keys = jax.random.split(key, 3)
        arrays, state, _, times = method.run(
            new_vae(keys[0])[0], keys[1], seconds=seconds
        )
        vae = eqx.combine(arrays, rest)
        fits = [
            log_likelihood(vae, keys[2], x)
            for x in (held_out, training[: len(held_out)])
        ]
        return *fits, len(times), state.total_notfinite

    for name, loss in harness.progress(
        list(losses.items())[: 1 if quick else None], "VAE"
    ):
        method = trainer(loss, rest, training)
        runs = [scores(method, key) for key in jax.random.split(key, 2 if quick else 3)]
        held, seen, steps, skipped = np.array(runs).T
        yield {
            "method": name,
            f"steps in {seconds} s": int(np.median(steps)),
            "held-out log likelihood": f"{held.mean():.2f}",
            "standard error over runs": held.std(ddof=1) / len(held) ** 0.5,
            "on training images": f"{seen.mean():.2f}",
            "skipped steps": int(skipped.sum()),
        }
