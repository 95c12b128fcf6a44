"""Italy's posterior: epijax against NumPyro's NUTS in three settings, on the same model."""

import json
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import epijax
from benchmarks.harness import Figure, duration, run_python
from epijax.inference.sample.diagnostics import mixing
from epijax.studies.posteriors import sampled_problem
from epijax.studies.study import load_study

SETTINGS = {
    "dense metric": {"dense_mass": True},
    "dense metric, acceptance 0.95": {"dense_mass": True, "target_accept_prob": 0.95},
    "diagonal metric": {},
}


def with_epijax(problem, best, seed):
    return epijax.sample(problem, start=best, seed=seed)


def with_numpyro(model, start, settings, warmup=1000, draws=4000):
    """A chain on each core, and as many draws in all as epijax takes.

    It is spared the search for the mode.
    """
    kernel = NUTS(model, init_strategy=init_to_value(values=start), **settings)
    chains = min(jax.local_device_count(), 4)
    lengths = {"num_warmup": warmup, "num_samples": max(draws // chains, 2)}
    mcmc = MCMC(kernel, **lengths, num_chains=chains, chain_method="parallel", progress_bar=False)
    mcmc.run(jax.random.key(0))
    samples = mcmc.get_samples(group_by_chain=True)
    return np.dstack([samples[name] for name in start]), mcmc.get_extra_fields()["diverging"].sum()


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


class Peer(NamedTuple):
    draws: np.ndarray
    divergences: int
    whole: float
    running: float

    @classmethod
    def of(cls, model, start, **settings):
        whole, found = timed(with_numpyro, model, start, settings)
        # NumPyro compiles on every run, so the time of a run of two draws is taken off.
        return cls(*found, whole, whole - timed(with_numpyro, model, start, settings, 2, 2)[0])

    @property
    def ess(self):
        return mixing(self.draws)["ess_bulk"].min()

    def __str__(self):
        return (
            f"NumPyro {self.ess:.0f} in {duration(self.running)}, with {self.divergences} "
            f"divergences and R-hat {mixing(self.draws)['r_hat'].max():.3f}"
        )


def efficiency():
    jax.config.update("jax_enable_compilation_cache", False)  # compilation is timed too
    problem = sampled_problem(load_study("italy"))
    best = epijax.fit(problem)
    cold, posterior = timed(with_epijax, problem, best, 0)
    warm, again = timed(with_epijax, problem, best, 1)
    table = posterior.to_frame()
    ours, ours_again = (each.to_frame()["ess_bulk"].min() for each in (posterior, again))

    model = epijax.numpyro_model(problem)
    start = {name: values[0, -1] for name, values in posterior.samples.items()}
    peers = {name: Peer.of(model, start, **settings) for name, settings in SETTINGS.items()}
    name, best = max(peers.items(), key=lambda pair: pair[1].ess / pair[1].running)
    dense = next(iter(SETTINGS))
    for what, peer in {f"at its best ({name})": best, f"({dense})": peers[dense]}.items():
        yield Figure(
            f"Smallest ESS a second against NumPyro's NUTS {what}, warm-up included",
            (ours_again / warm) / (peer.ess / peer.running),
            "x",
            at_least=5,
            detail=f"epijax {ours_again:.0f} in {duration(warm)}; {peer}",
        )
    best = max(peers.values(), key=lambda peer: peer.ess / peer.whole)
    detail = (
        f"epijax {ours:.0f} in {duration(cold)}; NumPyro {best.ess:.0f} in {duration(best.whole)}"
    )
    ratio = (ours / cold) / (best.ess / best.whole)
    yield Figure("Against its best, compilation included", ratio, "x", detail=detail)
    gap = np.abs(best.draws.mean(axis=(0, 1)) - table["mean"]) / table["sd"]
    yield Figure("Largest gap between the two samplers' means", gap.max(), " sd")


def command():
    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = run_python("-m", "epijax", "sample", "italy", "--quiet", "--out", folder)
        found = json.loads((Path(folder) / "summary.json").read_text())
    detail = (
        f"R-hat {found['max_r_hat']:.4f}, bulk ESS {found['min_ess_bulk']:.0f}, "
        f"{found['divergences']} divergences, {memory:.0f} MB"
    )
    yield Figure("`epijax sample italy`", seconds, " s", at_most=300, detail=detail)


def measure():
    yield from command()
    yield from efficiency()
