"""Ways in which an optimal policy answers another question than the one that was meant."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.formulas import formula_of
from epijax.model.lookup import triggers
from epijax.model.parameters import declarations
from epijax.model.plausibility import infected_outputs
from epijax.model.summaries import label
from epijax.model.trajectory import Trajectory
from epijax.policy.problem import PolicyProblem
from epijax.runtime.errors import ComputationError
from epijax.solve.simulation import simulate

_NOTABLE = 1.01  # a rise by less than this factor is none


def misgivings(problem: PolicyProblem, model: Model, run: Trajectory) -> Iterator[str]:
    """Of a model with its policy in place, and of its run."""
    yield from _growing_at_the_end(problem, model, run)
    yield from _backward_rules(problem, model)
    yield from _bare_arrays(problem, model, run)


def _growing_at_the_end(problem: PolicyProblem, model: Model, run: Trajectory) -> Iterator[str]:
    if not (names := infected_outputs(model, run)):
        return
    path = np.column_stack([np.reshape(run[x], (len(run.days), -1)) for x in names]).sum(axis=1)
    start = np.flatnonzero(np.diff(path, prepend=np.inf) <= 0)[-1]
    if not path[-1] > _NOTABLE * path[start] >= 0:
        return
    factor, unit = path[-1] / path[start] if path[start] else np.inf, model.time_unit
    rise = f"{factor:,.0f}-fold" if 10 <= factor < 1e6 else f"{factor:.2g}-fold"
    rise = "from nothing" if np.isinf(factor) else f"by {factor - 1:.0%}" if factor < 2 else rise
    remedy = "a longer run_off" if problem.run_off else f"run_off, the {unit}s that still count"
    yield (
        f"The policy ends with the epidemic growing: {' + '.join(names)} is rising at the end, "
        f"{rise} over the last {len(path) - 1 - start} {unit}s. Nothing after {unit} "
        f"{model.last_day} is counted, so the policy may only put off its costs. Give {remedy}."
    )


def _backward_rules(problem: PolicyProblem, model: Model) -> Iterator[str]:
    """A rule should hold back what it watches. Each level is tried for the whole run."""
    for name, rule in triggers(model).items():
        if name not in problem.levers.fields:
            continue
        held = [eqx.tree_at(lambda x: (x.on, x.off), rule, (x, x)) for x in (rule.on, rule.off)]
        try:
            runs = [simulate(dataclasses.replace(model, **{name: each})) for each in held]
        except ComputationError:
            continue
        on, off = (float(np.max(np.asarray(run.total(rule.watch)))) for run in runs)
        if on - off > (_NOTABLE - 1) * abs(off):
            yield (
                f"The rule for {name} works backwards: when {rule.watch} rises it relaxes, from "
                f"{np.mean(rule.off):.3g} to {np.mean(rule.on):.3g}. It acts as a timer, and would "
                f"not answer a surprise. Bound {name}.on and {name}.off so that they cannot cross."
            )


def _bare_arrays(problem: PolicyProblem, model: Model, run: Trajectory) -> Iterator[str]:
    for limit in (x for x in problem.nlp.limits if isinstance(x.key, str)):
        formula = formula_of(key := label(limit.key))
        name = formula.names[0]
        stem = split_element(name)[0]
        is_parameter = stem in declarations(model)
        if formula.groups or stem not in run or not run.dims(name):
            continue
        count = int(np.prod(run[name].shape[1:]))
        whole = formula._replace(groups="total")
        if count > 1 and not is_parameter:
            yield (
                f"The limit on {key} binds only the total of its {count} elements, and any one may "
                f"pass it. For a limit on each, write each({key}). To keep it, write {whole}."
            )
        elif count > 1 and formula.summary in (None, "max", "min"):
            yield (
                f"The limit on {key} holds for each of its {count} elements, and not for their "
                f"total. For that, write {whole}. To keep it, write each({key})."
            )
