"""The `lockdown` problem against CasADi with IPOPT: local solves, the global search, the frontier.

Both sides are warm: neither compiling nor building is timed. IPOPT uses one core, so where there
are several solves to share out, its time is divided by the number of cores.
"""

import numpy as np

import epijax
from benchmarks.harness import Figure, best_time, speed_up
from benchmarks.policy_peer import WEEKS, Ipopt
from epijax.core.runtime import cores
from epijax.policy.search import Search

CASES = {"weight 1": (1, None), "weight 3": (3, None), "weight 0.5, cap 5%": (0.5, 0.05)}
WEEKLY = epijax.Control("eta", every=7)
LEVELS = (0.3, 0.95)  # constant policies in the basins of mitigation and suppression


def measure():
    model, peer = epijax.models.GiuliMaugeri.scenario("m1"), Ipopt()
    gaps = []
    for name, (weight, cap) in CASES.items():

        def ours(starts, weight=weight, cap=cap):
            objective = {"output_loss": 1, "deaths": weight}
            limits = {"infected_share": cap} if cap else None
            policy = epijax.optimise(model, WEEKLY, objective, at_most=limits, starts=starts)
            return policy.objective, policy

        def theirs(starts, weight=weight, cap=cap):
            return [peer.solve(start, weight, infected=cap or np.inf)[0] for start in starts]

        level = LEVELS[np.argmin(theirs(LEVELS))]
        our_time, (ours_found, _) = best_time(lambda x=level: ours(np.full(WEEKS, x)))
        their_time, (theirs_found,) = best_time(lambda x=level: theirs([x]), repeats=3)
        yield speed_up(f"One policy solve, {name}", our_time, their_time, "IPOPT", at_least=1)
        gaps.append(ours_found / theirs_found - 1)

        our_time, (ours_found, policy) = best_time(lambda: ours(8), repeats=2)
        starts = _starts_of(policy)
        their_time, theirs_found = best_time(lambda x=starts: theirs(x), repeats=1)
        what = f"Global policy search from {len(starts)} starts, {name}"
        yield speed_up(what, our_time, their_time / cores(), "IPOPT", at_least=1)
        gaps.append(ours_found / min(theirs_found) - 1)

    our_time, curve = best_time(lambda: epijax.frontier(model, WEEKLY), repeats=2)
    table = curve.to_frame()
    their_time, losses = best_time(lambda: _traced(peer, table["deaths"]), repeats=1)
    what = f"Frontier of {len(table)} points"
    yield speed_up(what, our_time, their_time / cores(), "IPOPT", at_least=1)
    gaps += list(table["output_loss"] / losses - 1)
    yield Figure("Largest excess of an objective over IPOPT's", 100 * max(gaps), "%", at_most=0.1)


def _starts_of(policy):
    """The starts that the global search made, and its one round of hops."""
    search, problem = Search(policy.problem.programme, seed=0), policy.problem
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
