"""Running a model."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from epijax.model.axes import split_element
from epijax.model.base import Model, moves_at_switches
from epijax.model.equilibrium import EquilibriumModel, TwoWay, is_two_way
from epijax.model.estimated import GivesEstimate, Wanted, is_estimated
from epijax.model.flows.model import has_flows
from epijax.model.forward import ForwardLooking
from epijax.model.lookup import triggers, with_triggers
from epijax.model.news import News, with_news
from epijax.model.parameters import declarations
from epijax.model.plausibility import RunWarning, doubts
from epijax.model.status import Status, StatusCode
from epijax.model.trajectory import REPRODUCTION_NUMBER, Trajectory
from epijax.model.types import Numbers, Paths, Scalar, Values, as_floats, is_traced
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.programs import program
from epijax.solve.carry import Carry, observe
from epijax.solve.chance.runs import check_by_chance, gathered, run_keys
from epijax.solve.dynamics import run_dynamics, run_dynamics_at, status_of
from epijax.solve.equations import explained
from epijax.solve.flow_faults import with_flow_faults
from epijax.solve.next_generation import check_defined, declares_infection, effective_numbers
from epijax.solve.paths.economy import solve_economy
from epijax.solve.paths.equilibrium import solve_equilibrium
from epijax.solve.paths.feedback import solve_feedback
from epijax.solve.paths.periods import Approach, Plan
from epijax.solve.stepping import begin, is_adaptive
from epijax.solve.times import checked_times, covering, guarded, interpolated, until

Key = PRNGKeyArray | None


def simulate(
    model: Model | GivesEstimate,
    *,
    days: int | None = None,
    outputs: Sequence[str] | None = None,
    times: Numbers | None = None,
    news: News | None = None,
    guess: Trajectory | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run a model. `jit`, `vmap`, `grad` and `jacfwd` all work through this.

    Args:
        model: Any model. A fit, a posterior or a loaded result runs at its best values, and one
            of several places gives their sum.
        days: How many days to report, the first included. A forward-looking economy always
            looks as far as the model's own `days`.
        outputs: Compute only these. The economy is solved only if one of them needs it.
            A model with `infected_states` also has `reproduction_number`, if that is named.
        times: Report at these sorted times, in the model's unit, and not on every day. An
            adaptive solver computes them. Between the steps of any other model, and the periods
            of an economy, outputs lie on straight lines.
        news: Settings that nobody expects, by the day or date on which they are learnt:
            `{30: {"tax": Window(0.3, 30, 62)}}`. They act from then on, and people plan anew.
        guess: A run of a similar forward-looking model, from whose solution to seek this one's.
        runs: Run a `FlowModel` so many times by chance, with whole people. Each output then has
            the runs as its first axis. Nothing can be differentiated through them.
        seed: The same seed gives the same runs, on any number of cores.

    Raises:
        ComputationError: If the run fails. Under `jit` or `vmap` see `Trajectory.ok` instead.
    """
    if is_estimated(model):
        estimate = model._estimate(Wanted(days=days))
        more = {"outputs": outputs, "times": times, "guess": guess, "runs": runs}
        return estimate.simulate(days=days, news=news, seed=seed, **more)
    if not isinstance(model, Model):
        raise InputError(f"simulate takes an instance of a model, or an estimate, not {model!r}.")
    model = jax.tree.map(lambda x: x if is_traced(x) else as_floats(x), model)
    last_day = model.last_day
    if days is not None:
        resized = model.set(days=days)
        if resized.days > model.days or not isinstance(model, ForwardLooking | TwoWay):
            model = resized
    if times is not None:
        checked, model = checked_times(model, times), covering(model, times)
    if news:
        model = with_news(model, news, max(last_day, model.last_day))
    if guess is not None and getattr(guess, "_plan", None) is None:
        raise InputError("guess must be a run from `simulate`, with its forward-looking choices.")
    is_seen = not is_traced(model)  # or else nobody would hear of a second equilibrium
    approach = Approach(None if guess is None else guess._plan, np.bool_(is_seen))
    one = _Run(int(days or model.days), _names(outputs))
    given = model, None if times is None else checked, approach
    if runs is not None:
        check_by_chance(model, runs)
        (trajectory := gathered(one, run_keys(runs, seed), *given)).check()
        return trajectory
    trajectory = one(None, *given)
    if not is_traced([each.outcome for each in trajectory._statuses]):
        jax.lax.stop_gradient(trajectory).check()
        check_defined(trajectory)
    for text in doubts(model, trajectory) if is_seen and not is_traced(trajectory) else ():
        warnings.warn(text, RunWarning, stacklevel=2)
    return trajectory


def simulate_by_chance(
    model: Model, key: PRNGKeyArray, *, days: int, outputs: Sequence[str] | None
) -> Trajectory:
    """One run, inside a larger program. Failures show only in `ok`."""
    model = (
        model.set(days=days)
        if days > model.days or not isinstance(model, ForwardLooking)
        else model
    )
    return _Run(days, _names(outputs))(key, model, None, Approach(None, np.False_))


def simulate_from(
    model: Model, plan: Plan, *, outputs: Sequence[str] | None = None
) -> tuple[Trajectory, Plan]:
    """A run whose forward-looking choices are sought from a similar run's, and its own plan.

    It saves Newton steps in a search, and changes no result. Failures show only in `ok`.
    """
    run = _simulate(model, model.days, _names(outputs), Approach(plan, np.False_), None)
    return run, run._plan


def output_names(model: Model) -> list[str]:
    """Everything that `simulate` reports for a model."""
    return list(outline(model).outputs)


def dynamic_outputs(model: Model) -> list[str]:
    """Those of the dynamics, without any economy that follows them."""
    return list(_first_outputs.eval_shape(model))


@program()
def _first_outputs(model: Model) -> Values:
    return observe(model.at(0), jnp.zeros(()), begin(model))


def own_outputs(model: Model) -> list[str]:
    """Those that a run gives without solving an economy that only follows it."""
    return output_names(model) if is_two_way(model) else dynamic_outputs(model)


def has_reproduction_number(model: Model) -> bool:
    return declares_infection(model) or REPRODUCTION_NUMBER in own_outputs(model)


def outline(model: Model, outputs: Sequence[str] | None = None) -> Trajectory:
    """The trajectory with shapes in place of numbers. A run reuses the trace that this makes."""
    floats = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(float)), model
    )
    approach = Approach(None, np.False_)
    return _simulate.eval_shape(floats, model.days, _names(outputs), approach, None)


def deviations(model: Model, day: Scalar, outputs: Values, *, is_whole: bool = False) -> Values:
    """`X_deviation` for one day's outputs, for a model looked up before its first day.

    If these are all of its outputs, a baseline of any other is a mistake.
    """
    calm = with_triggers(model, dict.fromkeys(triggers(model), jnp.zeros(())))
    baseline = explained(calm, "baseline", day)
    if is_whole:
        for name in baseline.keys() - outputs.keys() - declarations(model).keys():
            raise unknown(f"output in {type(model).__name__}.baseline", name, outputs)
    return {f"{n}_deviation": outputs[n] / baseline[n] - 1 for n in baseline if n in outputs}


def _names(outputs: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if outputs is None else tuple(dict.fromkeys(split_element(x)[0] for x in outputs))


@dataclasses.dataclass(frozen=True)
class _Run:
    """On so many days, or else at the `times`. With a key it is by chance."""

    days: int
    names: tuple[str, ...] | None

    def __call__(self, key: Key, model: Model, times: Any, approach: Approach) -> Trajectory:
        if times is None:
            run = _simulate(model, self.days, self.names, approach, key)
        else:
            run = _simulate_at(model, times, self.names, approach, key)
        return run if key is None else dataclasses.replace(run, _plan=None, _is_by_chance=True)


@program(static=(1, 2))
def _simulate(
    model: Model, reported: int, names: tuple[str, ...] | None, approach: Approach, key: Key
) -> Trajectory:
    days = model.first_day + jnp.arange(model.days, dtype=float)
    derived = _reproduction(model, days, names, key)
    own = names and tuple(name for name in names if name not in derived)
    outputs, switched, statuses, plan = _run(model, days, own, approach, key)
    outputs = derived | outputs
    if names is None or set(names) - outputs.keys():
        original = model.at(model.first_day - 1)
        outputs |= jax.vmap(functools.partial(deviations, original, is_whole=True))(days, outputs)
    for name in set(names or ()) - outputs.keys():
        raise unknown("output", name, outputs)
    kept = {name: outputs[name][:reported] for name in names or outputs}
    switched = jax.tree.map(lambda times: times[:reported], switched)
    return Trajectory.of(model, kept, switched, statuses, plan=plan)


def _reproduction(model: Model, times: Array, names: tuple[str, ...] | None, key: Key) -> Paths:
    if REPRODUCTION_NUMBER not in (names or ()) or not declares_infection(model):
        return {}
    if key is not None:
        raise InputError("The reproduction number is of the equations. Ask for it without runs.")
    return {REPRODUCTION_NUMBER: effective_numbers(model, times)}


def _run(
    model: Model, days: Array, names: tuple[str, ...] | None, approach: Approach, key: Key
) -> tuple[Paths, Any, list[Status], Plan]:
    """The outputs, when triggers switched, how each part of the run ended, and the plan."""
    if is_two_way(model):
        if moves_at_switches(model):
            raise InputError(
                f"{type(model).__name__} is solved together with its economy, so it cannot have "
                "on_switch. Keep the earlier value in the state, and move people in step()."
            )
        solve: Any = solve_equilibrium if isinstance(model, EquilibriumModel) else solve_feedback
        outputs, status, plan = solve(model, approach)
        return outputs, {}, [status, status_of(model, outputs, names, days)], plan
    outputs, rates, carries = run_dynamics(model, days, begin(model, key, names))
    outputs, plan = rates | outputs, approach.plan
    statuses = [_status(model, outputs, names, days, rates, carries)]
    if isinstance(model, ForwardLooking) and (names is None or set(names) - outputs.keys()):
        economy, status, plan = solve_economy(model, outputs, rates, approach)
        outputs |= economy
        statuses.append(status)
    return outputs, carries.switched, statuses, plan


def _status(
    model: Model, outputs: Paths, names: Any, times: Array, rates: Paths, carries: Carry
) -> Status:
    status = status_of(model, outputs, names, times, carries)
    return with_flow_faults(status, model, times, rates, carries) if has_flows(model) else status


@program(static=(2,))
def _simulate_at(
    model: Model, times: Array, names: tuple[str, ...] | None, approach: Approach, key: Key
) -> Trajectory:
    times, verdict = guarded(model, times)
    outputs: Paths = {}
    switched, statuses, plan = None, [verdict], None
    if is_adaptive(model) and not is_two_way(model):
        outputs, rates, carries = run_dynamics_at(model, times, begin(model, key, names))
        outputs, switched = rates | outputs, carries.switched
        statuses.append(_status(model, outputs, names, times, rates, carries))
        original = model.at(model.first_day - 1)
        outputs |= jax.vmap(functools.partial(deviations, original))(times, outputs)
    outputs = _reproduction(model, times, names, key) | outputs
    has_more = set(names) - outputs.keys() if names else isinstance(model, ForwardLooking)
    if has_more or len(statuses) == 1:
        daily = _simulate(model, model.days, names, approach, key)
        outputs = interpolated(model, daily, times) | outputs
        switched = switched or until(model, daily, times)
        statuses, plan = [*statuses, *daily._statuses], daily._plan
    poison = jnp.where(verdict.outcome == StatusCode.OK, 1.0, jnp.nan)
    kept = {name: poison * outputs[name] for name in names or outputs}
    return Trajectory.of(model, kept, switched, statuses, times, plan)
