"""The `lockdown` problem against CasADi with IPOPT: local solves, the global search, the frontier.

Both sides are warm: neither compiling nor building is timed. IPOPT uses one core, so where there
are several solves to share out, its time is divided by the number of cores.
"""

import functools

import numpy as np

import epijax
from benchmarks.harness import Figure, best_time, best_times, speed_up
from benchmarks.policy_peer import WEEKS, Ipopt
from epijax.policy.search import Search
from epijax.runtime.setup import cores

# The weight of deaths, the cap on the infected, and a constant policy in the better basin.
CASES = {
    "weight 1": (1, None, 0.3),
    "weight 3": (3, None, 0.95),
    "weight 0.5, cap 5%": (0.5, 0.05, 0.3),
}
WEEKLY = epijax.Control("eta", every=7)


def measure():
    model, peers = epijax.models.GiuliMaugeri.scenario("m1"), (Ipopt(), Ipopt(warm=True))
    gaps = []
    for name, (weight, cap, level) in CASES.items():
        ours = functools.partial(_optimised, model, weight, cap)
        theirs = functools.partial(_best_of, weight=weight, cap=cap or np.inf)

        (our_time, (found, _)), *others = best_times(
            functools.partial(ours, np.full(WEEKS, level)),
            *(functools.partial(theirs, peer, starts=[level]) for peer in peers),
        )
        their_time, best = min(others)
        yield speed_up(f"One policy solve, {name}", our_time, their_time, "IPOPT", at_least=2)
        gaps.append(found / best - 1)

        our_time, (found, policy) = best_time(functools.partial(ours, 8), repeats=2)
        starts = _starts_of(policy)
        their_time, best = _faster(peers[:1], functools.partial(theirs, starts=starts))
        what = f"Global policy search from {len(starts)} starts, {name}"
        yield speed_up(what, our_time, their_time / cores(), "IPOPT on all cores", at_least=2)
        gaps.append(found / best - 1)

    our_time, table = best_time(lambda: epijax.frontier(model, WEEKLY).to_frame(), repeats=2)
    their_time, losses = _faster(peers, functools.partial(_traced, levels=table["deaths"]))
    what = f"Frontier of {len(table)} points"
    yield speed_up(what, our_time, their_time / cores(), "IPOPT on all cores", at_least=2)
    gaps += list(table["output_loss"] / losses - 1)
    yield Figure("Largest excess of an objective over IPOPT's", 100 * max(gaps), "%", at_most=0.1)


def _optimised(model, weight, cap, starts):
    objective, limits = {"output_loss": 1, "deaths": weight}, cap and {"infected_share": cap}
    policy = epijax.optimise(model, WEEKLY, objective, at_most=limits, starts=starts)
    return policy.objective, policy


def _best_of(peer, starts, weight, cap):
    return min(peer.solve(start, weight, infected=cap)[0] for start in starts)


def _faster(peers, job):
    """The time and result of whichever of IPOPT's settings suits the job."""
    runs = best_times(*(functools.partial(job, peer) for peer in peers), rounds=1)
    return min(runs, key=lambda run: run[0])


def _starts_of(policy):
    """The starts that the global search made, and its one round of hops."""
    search, problem = Search(policy.problem.nlp, seed=0), policy.problem
    present = problem.levers.chosen.read(problem.model)
    return search.starts(present, 8) + search.hops(policy.controls["eta"])


def _traced(peer, levels):
    """One solve for each level of deaths, from the policy of the level before. The peer is given
    the levels, and is spared the search for the two ends and for other basins."""
    losses, eta = [], np.ones(WEEKS)
    for level in levels:
        loss, eta = peer.solve(eta, 0, deaths=level)
        losses.append(loss)
    return np.array(losses)
