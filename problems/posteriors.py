"""Seven posteriors of posteriordb, written in NumPyro."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxuis.integrations.numpyro import from_model
from problems.reference_data import read_json

FLAT_SCALE = dist.ImproperUniform(constraints.positive, (), ())


def regression(columns, response, sigma_prior, beta_prior=None):
    design = np.column_stack(columns).astype(float)
    flat = dist.ImproperUniform(constraints.real, (), design.shape[1:])
    beta = numpyro.sample("beta", beta_prior or flat)
    sigma = numpyro.sample("sigma", sigma_prior)
    numpyro.sample("y", dist.Normal(design @ beta, sigma), obs=response)


def eight_schools(data):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", int(data["J"])):
        z = numpyro.sample("z", dist.Normal())
        theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def kidiq(data):
    columns = [np.ones(data["N"]), data["mom_iq"]]
    regression(columns, data["kid_score"], dist.HalfCauchy(2.5))


def mesquite(data):
    logged = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    columns = [np.ones(data["N"]), *(np.log(data[n]) for n in logged), data["group"]]
    regression(columns, np.log(data["weight"]), FLAT_SCALE)


def nes(data):
    columns = [np.ones(data["N"]), data["real_ideo"], data["race_adj"]]
    columns += [data["age_discrete"] == age for age in (2, 3, 4)]
    columns += [data["educ1"], data["gender"], data["income"]]
    regression(columns, data["partyid7"], FLAT_SCALE)


def sblrc(data):
    prior = dist.Normal(0, 10).expand([int(data["D"])])
    regression(data["X"].T, data["y"], dist.HalfNormal(10), prior)


def autoregression(data):
    order, y = int(data["K"]), data["y"]
    lags = np.column_stack([y[order - k : -k] for k in range(1, order + 1)])
    alpha = numpyro.sample("alpha", dist.Normal(0, 10))
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([order]))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[order:])


def gp_poisson(data):
    x = data["x"]
    rho = numpyro.sample("rho", dist.Gamma(25, 4))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2))
    kernel = alpha**2 * jnp.exp(-((x[:, None] - x[None]) ** 2) / (2 * rho**2))
    factor = jnp.linalg.cholesky(kernel + 1e-10 * jnp.eye(len(x)))
    white = numpyro.sample("white", dist.Normal().expand([len(x)]))
    f = numpyro.deterministic("f", factor @ white)
    numpyro.sample("k", dist.Poisson(jnp.exp(f)), obs=data["k"])


MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "mesquite-logmesquite": mesquite,
    "nes1972-nes": nes,
    "sblrc-blr": sblrc,
    "arK-arK": autoregression,
    "gp_pois_regr-gp_pois_regr": gp_poisson,
}


def load(prefix):
    """The posterior whose name starts so, and its reference."""
    (name,) = [name for name in MODELS if name.startswith(prefix)]
    data = read_json(f"posteriordb/{name}/data.json")
    posterior = from_model(MODELS[name], {k: np.array(v) for k, v in data.items()})
    return posterior, read_json(f"posteriordb/{name}/reference.json")


def in_stan_order(sites, reference):
    def look_up(name):
        site, _, index = name.rstrip("]").partition("[")
        return sites[site][int(index) - 1] if index else sites[site]

    return np.array([look_up(name) for name in reference["names"]])
