"""Joining an epidemic and an economy by the names of their inputs and outputs."""

import dataclasses
import math
import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from epijax.model.axes import Axes, Shape
from epijax.model.base import Model
from epijax.model.calendar import DAYS_IN
from epijax.model.coupling import Coupled, CoupledBothWays, Join
from epijax.model.dynamics import ContinuousModel, DailyModel
from epijax.model.forward import ForwardLooking, Known, floats
from epijax.model.lookup import at_rest
from epijax.model.parameters import Parameter, declarations
from epijax.runtime.errors import InputError, unknown
from epijax.runtime.mistakes import explaining

# A month of 30 days, or a year of 52 weeks, still counts as one.
_CALENDAR_SLACK = 0.02
_COMMON = ("days", "start_date", "axes")
_RESERVED = ("tail", "horizon", "join", "periods", "unknowns", "rest", "economy", "equations")


def couple(
    epidemic: type[Model],
    economy: type[Model],
    *,
    feedback: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    shared: Sequence[str] = (),
    period: int | None = None,
) -> type[Any]:
    """The class of a model that has the parameters and the outputs of both.

    The economy's inputs are the entries of its `rest()` that are not unknowns. Each takes the
    epidemic's output of that name, averaged over the economy's period.

    Args:
        epidemic: A `DailyModel` or a `ContinuousModel`. The result has its unit of time.
        economy: A `ForwardLooking` model that has no dynamics of its own.
        feedback: Parameters of the epidemic that take the economy's output of the same name,
            which may be an `X_deviation`. The two are then solved together.
        rename: New names for any of the economy's parameters, inputs and outputs.
        shared: Parameters that both have, and that are one. They have the epidemic's defaults.
        period: The epidemic's days (or weeks) in one period of the economy. By default that is
            the economy's unit of time.

    Raises:
        InputError: If a name is missing on one side, or stands for two things.
    """
    feedback, shared = (((x,) if isinstance(x, str) else tuple(x)) for x in (feedback, shared))
    _check_kinds(epidemic, economy)
    block: Any = _subclass(economy.__name__, (economy,), {}, initial=lambda _: {})
    rename, ports, given = dict(rename or {}), _Ports.of(block()), _outputs(epidemic())
    own = {name: _fields(economy)[name] for name in declarations(economy) if name not in _COMMON}
    names = {*own, *ports.inputs, *ports.outputs, *block.unknowns} - {"tail", "solver_steps"}
    for old, new in rename.items():
        if old not in names:
            raise unknown(f"name of {economy.__name__} to rename", old, sorted(names))
        if [rename.get(name, name) for name in names].count(new) > 1:
            raise InputError(f"rename gives {economy.__name__} the name '{new}' twice.")
    ports = ports.renamed(rename)
    fields = {rename.get(name, name): field for name, field in own.items()}
    _check_names(epidemic, economy.__name__, given, ports, fields, feedback, shared)
    period, scale = _timing(epidemic, economy, period, ports.reads_step)

    shares = tuple(name for name in ports.inputs if name not in given)
    return _subclass(
        epidemic.__name__ + economy.__name__,
        (CoupledBothWays if feedback else Coupled, epidemic),
        _joined_fields(
            epidemic, economy, {n: fields[n] for n in fields if n not in shared}, feedback
        ),
        __doc__=f"{epidemic.__name__} with the economy {economy.__name__}.",
        join=Join(block, rename, feedback, shares, scale),
        unknowns=tuple(rename.get(name, name) for name in block.unknowns),
        economy_period=period,
        output_axes={rename.get(n, n): x for n, x in economy.output_axes.items()}
        | dict(epidemic.output_axes),
    )


class _Ports(NamedTuple):
    """What an economy reads and gives, with the shapes."""

    inputs: dict[str, Shape]
    outputs: dict[str, Shape]
    reads_step: bool

    @classmethod
    def of(cls, economy: ForwardLooking) -> "_Ports":
        read: set[str] = set()

        class Watched(Known):
            def __getitem__(self, name: str) -> Any:
                read.add(name)
                return super().__getitem__(name)

        def one_period(economy: ForwardLooking) -> Any:
            economy = at_rest(economy, 0)
            rest = Watched(floats(economy.rest()), step=jnp.ones(()))
            outputs = floats(economy.economy(Watched(rest), Watched(rest)))
            economy.equations(Watched(rest | outputs), Watched(rest | outputs))
            levels = outputs.keys() & economy.baseline(jnp.zeros(())).keys()
            inputs = {n: x for n, x in rest.items() if n not in (*economy.unknowns, "step")}
            return inputs, outputs | {f"{name}_deviation": outputs[name] for name in levels}

        with explaining(type(economy).__name__):
            inputs, outputs = map(_shapes, jax.eval_shape(one_period, economy))
        return cls(inputs, outputs, "step" in read)

    def renamed(self, rename: Mapping[str, str]) -> "_Ports":
        names = {f"{old}_deviation": f"{new}_deviation" for old, new in rename.items()} | dict(
            rename
        )
        inputs, outputs = ({names.get(n, n): x[n] for n in x} for x in (self.inputs, self.outputs))
        return self._replace(inputs=inputs, outputs=outputs)


def _outputs(epidemic: Model) -> dict[str, Shape]:
    def first_day(model: Model) -> Any:
        model = at_rest(model, model.first_day)
        return floats(model._report(jnp.zeros(()), model._first_state()))

    with explaining(type(epidemic).__name__):
        return _shapes(jax.eval_shape(first_day, epidemic))


def _shapes(values: Mapping[str, Any]) -> dict[str, Shape]:
    return {name: value.shape for name, value in values.items()}


def _check_kinds(epidemic: Any, economy: Any) -> None:
    dynamic = (DailyModel, ContinuousModel)
    for kind in (epidemic, economy):
        if not (isinstance(kind, type) and issubclass(kind, Model)):
            given = f"an instance of {type(kind).__name__}"
            raise InputError(f"couple takes two classes of model, not {given}. Set values after.")
    if not issubclass(epidemic, dynamic) or issubclass(epidemic, ForwardLooking):
        raise InputError(
            f"The epidemic comes first: a DailyModel or a ContinuousModel that has no "
            f"forward-looking economy yet. {epidemic.__name__} is not one."
        )
    if not issubclass(economy, ForwardLooking) or issubclass(economy, dynamic):
        raise InputError(
            f"The economy must be ForwardLooking and have no epidemic of its own, like "
            f"epijax.models.GiuliMaugeriEconomy. {economy.__name__} is not."
        )
    for kind, missing in [(epidemic, set()), (economy, {"initial"})]:
        if missing := kind.__abstractmethods__ - missing:
            raise InputError(f"{kind.__name__} must define: {', '.join(sorted(missing))}.")
    for name in _RESERVED:
        if name in _fields(epidemic) or hasattr(epidemic, name):
            raise InputError(
                f"A coupled model needs the name '{name}'. Change it in {epidemic.__name__}."
            )


def _check_names(
    kind: type[Model],
    economy: str,
    given: Mapping[str, Shape],
    ports: _Ports,
    fields: Mapping[str, Any],
    feedback: Sequence[str],
    shared: Sequence[str],
) -> None:
    epidemic, model = kind.__name__, kind()
    parameters = [n for n, entry in declarations(kind).items() if isinstance(entry, Parameter)]
    offered = {f"{name}_share": () for name in given} | dict(given)
    if missing := [name for name in ports.inputs if name not in offered]:
        raise InputError(
            f"{economy} needs {_listed(missing)}, which {epidemic} does not give. Add to its "
            f'outputs ({", ".join(given)}), or pass rename={{"{missing[0]}": "one of them"}}.'
        )
    for name in feedback:
        if name not in parameters:
            raise unknown(f"parameter of {epidemic} in feedback", name, parameters)
        if name not in ports.outputs:
            raise unknown(f"output of {economy} in feedback", name, ports.outputs)
    for name in set(shared) - (fields.keys() & parameters):
        raise unknown("parameter of both in shared", name, fields.keys() & parameters)

    ours = {n: "a parameter" for n in fields if n not in shared}
    ours |= {n: "an output" for n in ports.outputs if n not in feedback}
    theirs = dict.fromkeys(dir(kind), "an attribute") | dict.fromkeys(given, "an output")
    theirs |= dict.fromkeys(_fields(kind), "a parameter")
    if doubled := [name for name in ours if name in theirs]:
        name = doubled[0]
        joins = {"a parameter": "shared", "an output": "feedback"}[ours[name]]
        remedy = f'If they are one, pass {joins}=["{name}"]. If not, ' * (name in parameters)
        raise InputError(
            f"'{name}' is {theirs[name]} of {epidemic} and {ours[name]} of {economy}. {remedy}"
            f'{"g" if remedy else "G"}ive the latter another name: rename={{"{name}": "..."}}.'
            + f" The same goes for {_listed(doubled[1:])}."
            * (len(doubled) > 1)
        )
    taken = {name: jnp.shape(getattr(at_rest(model, 0), name)) for name in feedback}
    for name, shape in (ports.inputs | taken).items():
        if (found := (ports.outputs if name in taken else offered)[name]) != shape:
            raise InputError(f"'{name}' is read with shape {shape}, but given with shape {found}.")


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _timing(
    epidemic: type[Model], economy: type[Model], period: int | None, reads_step: bool
) -> tuple[int, float]:
    """The lengths of the economy's period and of its unit of time, in the epidemic's unit."""
    unit, scale = epidemic.time_unit, DAYS_IN[economy.time_unit] / DAYS_IN[epidemic.time_unit]
    period = max(round(scale), 1) if period is None else period
    if not (isinstance(period, int) and period >= 1):
        raise InputError(f"period is a whole number of {unit}s, from 1, not {period!r}.")
    if reads_step:
        return period, scale
    if not math.isclose(period, scale, rel_tol=_CALENDAR_SLACK):
        raise InputError(
            f"The equations of {economy.__name__} are for one {economy.time_unit}, but its period "
            f'would be {period} {unit}{"s" * (period > 1)}. Write them with today["step"], the '
            f"period's length in {economy.time_unit}s, or change the period."
        )
    return period, period


def _fields(kind: type[Model]) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind)}


def _joined_fields(
    epidemic: type[Model], economy: type[Model], added: Mapping[str, Any], feedback: Sequence[str]
) -> dict[str, Any]:
    own = _fields(epidemic)
    taken = {*own, *(entry.symbol for entry in declarations(epidemic).values())}
    fields = {name: _copy(own[name]) for name in _COMMON if name in own}
    for name, field in added.items():
        entry = field.metadata["epijax"]
        entry = dataclasses.replace(entry, symbol=None) if entry.symbol in taken else entry
        fields[name] = _copy(field, metadata=field.metadata | {"epijax": entry})
    for name in feedback:  # no longer declared, so that no verb can set or vary it
        metadata = {key: x for key, x in own[name].metadata.items() if key != "epijax"}
        fields[name] = _copy(own[name], metadata=metadata)
    theirs: Any = _fields(economy)["axes"]
    axes, more = epidemic().axes, theirs.default
    for name in axes.keys() & more.keys():
        if axes[name] != more[name]:
            raise InputError(f"The two blocks give the axis '{name}' different labels.")
    return fields | {"axes": _copy(theirs, default=Axes({**axes, **more}))}


def _copy(field: dataclasses.Field[Any], **changes: Any) -> Any:
    settings = {key: getattr(field, key) for key in ("default", "default_factory", "metadata")}
    return dataclasses.field(kw_only=True, **settings | changes)


def _subclass(name: str, bases: tuple[type, ...], fields: dict[str, Any], **members: Any) -> type:
    body = fields | members | {"__annotations__": dict.fromkeys(fields, Any)}
    body["__module__"] = bases[-1].__module__
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))
