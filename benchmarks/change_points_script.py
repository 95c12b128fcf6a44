"""The posterior of examples/change_points/three.toml, as one would write it in NumPyro.

Usage: change_points_script.py CASES.csv SETTINGS --out FOLDER, with SETTINGS as JSON. It writes the
summary of the draws, and no figure.
"""

import json
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

POPULATION = 83e6
FIRST_DAY = np.datetime64("2020-02-14")  # day -15 of March
RATES = np.array([0.4, 0.2, 0.125, 0.0625])


def model(report_days, cases):
    seed = numpyro.sample("initial_infected", dist.HalfCauchy(100))
    recovery = numpyro.sample("recovery", dist.LogNormal(np.log(0.125), 0.2))
    rates = numpyro.sample("rates", dist.LogNormal(np.log(RATES), 0.5))
    starts = numpyro.sample("starts", dist.Normal(np.array([9.0, 16, 23]), np.array([3.0, 1, 1])))
    durations = numpyro.sample("durations", dist.LogNormal(np.full(3, np.log(3)), 0.3))
    delay = numpyro.sample("delay", dist.LogNormal(np.log(8), 0.2))
    weekend = numpyro.sample("weekend", dist.Uniform(0, 1))
    lowest = numpyro.sample("lowest", dist.Uniform(2.5, 9.5))
    sd = numpyro.sample("sd", dist.HalfCauchy(10))

    days = np.arange(1.0, report_days[-1] + 1)
    shares = jnp.clip((days[:, None] - 15 - starts) / durations, 0, 1)

    def step(state, spreading):
        s, i = state
        new = spreading * s * i / POPULATION
        return (s - new, i + new - recovery * i), new

    _, new = jax.lax.scan(step, (POPULATION - seed, seed), rates[0] + shares @ jnp.diff(rates))
    factors = 1 - (1 - weekend) * (1 - jnp.abs(jnp.sin(np.pi * (np.arange(7) - lowest) / 7)))
    weekdays = (report_days + 4) % 7
    mean = jnp.interp(report_days - delay, days, new) * (factors / factors.mean())[weekdays]
    numpyro.sample("cases", dist.StudentT(4, mean, sd * jnp.sqrt(mean + 1)), obs=cases)


def main(path, settings, folder):
    cores = min(len(os.sched_getaffinity(0)), 4)
    numpyro.set_host_device_count(cores)
    numpyro.enable_x64()
    dates, cases = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    report_days = (dates.astype("datetime64[D]") - FIRST_DAY).astype(int)
    lengths = {"num_warmup": settings.pop("warmup"), "num_samples": settings.pop("draws")}
    kernel = NUTS(model, init_strategy=init_to_median, **settings)
    mcmc = MCMC(kernel, **lengths, num_chains=cores, progress_bar=False)
    mcmc.run(jax.random.key(0), report_days, cases.astype(float))
    folder.mkdir()
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    diverging = np.asarray(mcmc.get_extra_fields()["diverging"])
    np.savez(folder / "draws.npz", **draws, diverging=diverging)
    numpyro.diagnostics.print_summary(draws)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), Path(sys.argv[4]))
