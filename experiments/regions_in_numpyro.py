"""A hierarchical model of six regions, written in NumPyro around `simulate`. The data are synthetic."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from _common import arguments
from _panels import panels
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxepi as je

options = arguments(__doc__)
SIZES, DAYS, DRAWS = np.geomspace(5e4, 2e6, 6), 70, 100 if options.quick else 1000


@jax.vmap
def onsets(r0, seed, size):
    rates = {"beta": 0.2 * r0, "sigma": 0.3, "gamma": 0.2}
    return je.simulate(je.models.seir, rates, initial={"E": seed}, population=size, days=DAYS).flows["onset"]


def regions(cases=None):
    typical = numpyro.sample("typical", dist.Normal(np.log(2), 0.5))
    spread = numpyro.sample("spread", dist.HalfNormal(0.3))
    with numpyro.plate("regions", len(SIZES)):
        r0 = numpyro.sample("R0", dist.LogNormal(typical, spread))
        seed = numpyro.sample("seed", dist.LogNormal(np.log(30), 1))
    numpyro.sample("cases", dist.NegativeBinomial2(0.3 * onsets(r0, seed, SIZES), 10), obs=cases)


random = np.random.default_rng(0)
true_r0 = random.lognormal(np.log(2.2), 0.15, len(SIZES))
expected = 0.3 * np.asarray(onsets(true_r0, random.uniform(10, 60, len(SIZES)), SIZES))
cases = random.negative_binomial(10, 10 / (10 + expected))

sampler = NUTS(regions, dense_mass=True, init_strategy=init_to_median)
chains = MCMC(
    sampler, num_warmup=DRAWS, num_samples=DRAWS, num_chains=2, chain_method="vectorized", progress_bar=False
)
chains.run(jax.random.key(0), cases)
chains.print_summary()

draws = chains.get_samples()
courses = 0.3 * jax.vmap(onsets, (0, 0, None))(draws["R0"], draws["seed"], SIZES)
figure, (seen, hidden) = panels(
    ("Reports and their mean (synthetic)", "day", "reported cases"),
    ("R0, with 95% intervals", "region", "R0"),
)
days, numbers = np.arange(1, DAYS + 1), np.arange(1, len(SIZES) + 1)
for number, counts, *band in zip(numbers, cases, *np.quantile(courses, [0.025, 0.975], axis=0), strict=True):
    seen.plot(days, counts, ".", markersize=3, color=f"C{number - 1}")
    seen.fill_between(days, *band, alpha=0.4, color=f"C{number - 1}", linewidth=0)
seen.set_yscale("symlog", linthresh=1)
low, high = jnp.quantile(draws["R0"], np.array([0.025, 0.975]), axis=0)
hidden.vlines(numbers, low, high, [f"C{number - 1}" for number in numbers], linewidth=5)
hidden.plot(numbers, true_r0, "k_", markersize=16, label="true")
hidden.legend(loc="lower left")
figure.savefig(options.out / "regions_in_numpyro.png")
