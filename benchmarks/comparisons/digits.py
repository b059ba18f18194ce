"""Gradients on scikit-learn's digits: probabilistic PCA, then a small VAE.

The images are from the UCI optical digits set of E. Alpaydin and C. Kaynak.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxuis as uis
from benchmarks import harness
from problems.optional import lazy

datasets = lazy("sklearn.datasets")
vae = lazy("benchmarks.comparisons.vae")

LATENT, SIZE = 6, 8


def ppca_gradients(key, images, quick):
    """Bias and variance of the gradient in the loadings, against the exact one."""
    images = images - images.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(images.T))
    noise = float(variances[:-LATENT].mean() ** 0.5)
    # Away from the maximum, with correlated latents that a diagonal proposal misses.
    mixing = 0.8 * np.eye(LATENT) + 0.05
    loadings = jnp.array(axes[:, -LATENT:] * np.sqrt(variances[-LATENT:]) @ mixing)
    images, precision = (
        jnp.array(images[:16]),
        jnp.eye(LATENT) + loadings.T @ loadings / noise**2,
    )

    def log_joint(loadings, image):
        return lambda z: (
            stats.norm.logpdf(z).sum()
            + stats.norm.logpdf(image, loadings @ z, noise).sum()
        )

    def proposal_for(image):
        mean = jnp.linalg.solve(precision, loadings.T @ image / noise**2)
        scale = jnp.diagonal(precision) ** -0.5
        return uis.proposals.student_t(mean + 0.3 * scale, 1.1 * scale)

    def score(image):
        return lambda z: jax.grad(lambda w: log_joint(w, image)(z))(loadings)

    def by_grad(key, image, proposal):
        def loss(loadings):
            result = uis.likelihood_loss(
                key, log_joint(loadings, image), proposal, num_particles=SIZE
            )
            return -result.value, result

        gradient, result = jax.grad(loss, has_aux=True)(loadings)
        return result._replace(value=gradient)

    def of_score(estimator, **options):
        return lambda key, image, q: estimator(
            key, log_joint(loadings, image), q, score(image), **options
        )

    methods = {
        f"grad of likelihood_loss, N = {SIZE}": by_grad,
        f"coupling_uis of the score, N = {SIZE}": of_score(
            uis.coupling_uis, num_particles=SIZE
        ),
        "IWAE, N = 24": of_score(uis.snis, num_particles=24),
        "IWAE, N = 64": of_score(uis.snis, num_particles=64),
        "MLMC of the score, level 3": of_score(uis.mlmc_uis, level=3, rho=0.6),
    }

    def log_likelihood(loadings):
        covariance = loadings @ loadings.T + noise**2 * jnp.eye(64)
        return stats.multivariate_normal.logpdf(
            images, jnp.zeros(64), covariance
        ).mean()

    exact, proposals = (
        np.array(jax.grad(log_likelihood)(loadings)),
        jax.vmap(proposal_for)(images),
    )
    for name, method in harness.progress(
        list(methods.items())[: 1 if quick else None], "PPCA"
    ):

        def minibatch(key, method=method):
            each = jax.vmap(method)(
                jax.random.split(key, len(images)), images, proposals
            )
            return uis.Estimate(
                each.value.mean(axis=0),
                each.cost.sum(),
                each.meeting_time.max(),
                each.status.max(),
            )

        summary = uis.summarize_replicates(minibatch, key, 32 if quick else 4000)
        yield {
            "method": name,
            "cost an image": summary.mean_cost / len(images),
            "norm of the mean error": np.linalg.norm(summary.mean - exact),
            "expected from noise": np.linalg.norm(summary.standard_error),
            "variance x cost": summary.inefficiency.sum(),
        }


def main():
    options = harness.parser(__doc__).parse_args()
    key, tables = harness.fast_key(options.seed), {}
    with harness.unless_absent("the digits"):
        task = key, datasets.load_digits().data / 16, options.quick
        tables["Probabilistic PCA"] = list(ppca_gradients(*task))
        with harness.unless_absent("the VAE"):
            tables["VAE"] = list(vae.results(*task))
    harness.report("digits", options, tables)


if __name__ == "__main__":
    main()
