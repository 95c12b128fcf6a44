"""One model in several places, whose values are shared, pooled or each place's own."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from epijax.datasets.observations import Observations
from epijax.inference.engine.objective import Objective
from epijax.inference.initial_state import calendar_of
from epijax.inference.joint.alike import alike, median
from epijax.inference.joint.blocks import Block, Common, Scale, Stack
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import Term
from epijax.inference.observation.timeline import first_time
from epijax.inference.parameters.pooling import BETWEEN, Roles
from epijax.inference.parameters.sites import Site, numbered
from epijax.model.base import Model
from epijax.model.box import Box
from epijax.runtime.errors import InputError

_FEW = 3  # places, up to which a note names them


class Place(Protocol):
    """The problem of one place."""

    model: Model
    data: Observations
    free: list[str]
    targets: list[Target]
    priors: Any
    notes: list[str]
    doubts: list[str]
    space: Box
    sites: dict[str, Site]
    objective: Objective

    def starts(self, rng: np.random.Generator, count: int, space: Box) -> np.ndarray: ...

    def replace(self, **changes: Any) -> Any: ...


class JointProblem:
    """What `Problem` gives for a list of data.

    Attributes:
        places: The problem of each place alone, in the order of `data`.
        names: A name for each place.
        shared: The values that are the same in all places.
        pooled: The values that vary between places, around an estimated mean.
        notes: What was assumed or left out, with the places to which it applies.
        days: How long each place's own window is. Its model runs on, to be as long as the others.
        objectives: The places' objectives in one structure.
    """

    def __init__(
        self,
        pose: Callable[..., Place],
        model: Model | Sequence[Model],
        *,
        data: Sequence[Observations],
        shared: Sequence[str] = (),
        pooled: Sequence[str] = (),
        total: Observations | None = None,
        total_targets: Sequence[Target] = (),
        **each: Any,
    ) -> None:
        shared, pooled = ([x] if isinstance(x, str) else list(x) for x in (shared, pooled))
        self.data, self.total, self.total_targets = list(data), total, list(total_targets)
        self.priors, self._pose = each.get("priors"), pose
        self._arguments: dict[str, Any] = dict(each)
        self._arguments |= {"model": model, "data": data, "shared": shared, "pooled": pooled}
        self._arguments |= {"total": total, "total_targets": total_targets}
        models = [model] * len(data) if isinstance(model, Model) else list(model)
        _check(models, self.data, pooled, total, self.total_targets)
        self.names = numbered([x.place or f"place {i + 1}" for i, x in enumerate(data)])
        named = zip(data, self.names, strict=True)
        self.data = [
            x if x.place == name else dataclasses.replace(x, place=name) for x, name in named
        ]

        # A pool weighs the data against the other places, which needs a likelihood and priors.
        given = {} if self.priors is None else self.priors
        own = {name: law for name, law in given.items() if not name.endswith(BETWEEN)}
        each["priors"] = own if pooled or total or self.priors is not None else None
        self.places = self._places(models, each)
        first = self.places[0]
        self.free, self.targets, self.sites = first.free, first.targets, first.sites
        self.objectives = alike([place.objective for place in self.places])
        priors = median([objective.priors for objective in self.objectives])
        self.space = self._common_space()
        self.roles = Roles(self.sites, self.space, priors, shared, pooled)
        self.shared, self.pooled = self.roles.shared, self.roles.pooled
        self._check_calendars()

        once = {*self.shared, *self.pooled}
        sums = self._sums()
        mine = [[p for p in x.priors if p.site.name not in once] for x in self.objectives]
        self.stack = Stack(
            [
                Block(dataclasses.replace(objective, priors=tuple(kept)), terms)
                for objective, kept, terms in zip(self.objectives, mine, sums, strict=True)
            ]
        )
        self.scale, scale = self.scales(exact=bool(pooled))
        pools = self.roles.pool_priors({k: law for k, law in given.items() if k not in own})
        kept = tuple(prior for prior in priors if prior.site.name in once)
        self.common = Common(kept, pools, sums[0], scale, self.roles.common)
        self.notes = self.gathered([place.notes for place in self.places])

    @property
    def objective(self) -> Objective:
        raise InputError("This takes the problem of one place. Choose one of `problem.places`.")

    def gathered(self, texts: Sequence[Sequence[str]]) -> list[str]:
        """Each place's remarks, with those that several make said once."""
        where: dict[str, list[str]] = {}
        for name, own in zip(self.names, texts, strict=True):
            for text in dict.fromkeys(own):
                where.setdefault(text, []).append(name)

        def said(text: str, names: list[str]) -> str:
            if len(names) == len(self.names):
                return text
            return f"{', '.join(names) if len(names) <= _FEW else f'{len(names)} places'}: {text}"

        return [said(text, names) for text, names in where.items()]

    def replace(self, **changes: Any) -> "JointProblem":
        """The problem with some of its arguments changed."""
        return JointProblem(self._pose, **(self._arguments | changes))

    def scales(self, *, exact: bool) -> tuple[Scale, Scale]:
        """For the blocks and for what is common. With `exact`, the loss is a point's density."""
        roles = self.roles
        measured, once = roles.lacking & exact, roles.is_shared | roles.is_pooled
        return Scale(roles.transform, measured & ~once), Scale(roles.transform, measured & once)

    def _places(self, models: list[Model], arguments: Mapping[str, Any]) -> list[Place]:
        """All run equally long, and all estimate what the data of any leave open."""
        pairs, until = list(zip(models, self.data, strict=True)), arguments.get("until")
        dated = [calendar_of(model, data, until) for model, data in pairs]
        self.days = [model.days for model in dated]
        if self.total is not None:
            dated = [max(x, calendar_of(x, self._late(x)), key=lambda m: m.days) for x in dated]
        longest = max(model.days for model in dated)

        def posed(place: int, free: Sequence[str], targets: Any) -> Place:
            (model, data), own = pairs[place], dated[place]
            end: Any = first_time(own, data) + longest - 1
            end = own.date_of(own.first_day + longest - 1) if own.start_date else end
            stated = {"free": free, "targets": targets}
            stated |= {"until": end} if self.days[place] < longest else {}
            try:
                return self._pose(model, data=data, **{**arguments, **stated})
            except InputError as error:
                raise InputError(f"{self.names[place]}: {error}") from None

        places = [posed(i, arguments["free"], arguments.get("targets")) for i in range(len(pairs))]
        free = list(dict.fromkeys(name for place in places for name in place.free))
        targets = list(dict.fromkeys(each for place in places for each in place.targets))
        return [
            place if (place.free, place.targets) == (free, targets) else posed(i, free, targets)
            for i, place in enumerate(places)
        ]

    def _late(self, model: Model) -> Observations:
        """The total's data, for a model that must keep its own first day."""
        assert self.total is not None
        if model.start_date is None or self.total.start is None:
            return self.total
        earlier = (self.total.start - model.start_date).days
        reports = {
            name: self.total.reports(name).shifted(earlier).between(0, np.inf)
            for name in self.total.series
        }
        return Observations.from_reports(reports, model.start_date)

    def _common_space(self) -> Box:
        """The widest bounds of any place, and the middling typical ranges."""
        spaces, labels = [place.space for place in self.places], self.places[0].space.labels
        for name, space in zip(self.names, spaces, strict=True):
            for label in sorted({*labels} ^ {*space.labels})[:1]:
                raise InputError(
                    f"Only one of {self.names[0]} and {name} has the value {label}. All places "
                    "need the same values: give them the same groups and segments."
                )
        lower, upper = np.stack([space.bounds for space in spaces], axis=1)
        present, typical = (np.median([x[field] for x in spaces], axis=0) for field in (1, 3))
        log = np.any([space.log for space in spaces], axis=0)
        return Box(labels, present, np.array([lower.min(0), upper.max(0)]), typical, log)

    def _check_calendars(self) -> None:
        if len({place.model.start_date for place in self.places}) == 1:
            return
        for prior in self.objectives[0].priors:
            if prior.steps and prior.site.name in (*self.shared, *self.pooled):
                raise InputError(
                    f"The places start on different days, so the steps of {prior.site.name} "
                    "fall on different dates and cannot be shared or pooled. Set the model's "
                    "start_date, or give the data one start."
                )

    def _sums(self) -> list[tuple[Term, ...]]:
        """The terms that predict each place's part of the total."""
        if self.total is None:
            return [()] * len(self.places)
        people = np.array([population_of(place) for place in self.places])
        found = []
        for place, weight in zip(self.places, people / people.sum(), strict=True):
            model = place.model.set(start_date=place.model.start_date)
            last = model.date_of(model.last_day) if model.start_date else model.last_day
            arguments = {"free": place.free, "targets": self.total_targets, "until": last}
            posed = self._pose(model, data=self._late(model), priors={}, **arguments)
            if len(posed.space.labels) > (alone := posed.objective).selection.size:
                raise InputError(
                    "A target on the total can estimate nothing of its own. Give it the binomial "
                    "or poisson error or an sd, and fix any share or delay."
                )
            if alone.times is not None or place.objective.times is not None:
                raise InputError(
                    "A target on the total needs reports at the model's whole periods."
                )
            found.append(tuple(_part(term, weight) for term in alone.terms))
        for name, terms in zip(self.names, found, strict=True):
            if [t.observed.shape for t in terms] != [t.observed.shape for t in found[0]]:
                raise InputError(
                    f"Some reports of the total precede the start of {name} or {self.names[0]}. "
                    "Cut them off with `between`."
                )
        return found


def population_of(place: Place) -> float:
    """A place's inhabitants, or 1 if they are not known."""
    own = getattr(place.model.at(place.model.first_day), "population", None)
    return float(np.sum(place.data.population or 1 if own is None else own))


def _part(term: Term, weight: float) -> Term:
    """A place is its `weight` of those whom a survey stands for, and of a total already reached."""
    factor = np.asarray(term.factor) * (weight if hasattr(term.error, "tested") else 1)
    return dataclasses.replace(term, base=np.asarray(term.base) * weight, factor=factor)


def _check(
    models: list[Model],
    data: list[Observations],
    pooled: list[str],
    total: Observations | None,
    targets: list[Target],
) -> None:
    if not data or not all(isinstance(each, Observations) for each in data):
        raise InputError("data must be the observations of one place, or a list of them.")
    if len(models) != len(data) or len({type(model) for model in models}) > 1:
        raise InputError(f"Give one model, or {len(data)} of one class: one for each place.")
    if pooled and len(data) < 2:
        raise InputError(f"Pooling {pooled[0]} needs two places or more.")
    if (total is None) != (not targets):
        raise InputError("`total` and `total_targets` go together. Give both or neither.")
    if any(each.error == "autocorrelated" or each.form == "quarterly" for each in targets):
        raise InputError("A target on the total cannot be autocorrelated or quarterly.")
