"""A model, which of its values are free, and what they are scored against, in one place or many."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from epijax.datasets.observations import Observations, When
from epijax.inference.engine.blocks import padded
from epijax.inference.engine.descent import evaluate
from epijax.inference.engine.joint_objective import JointObjective
from epijax.inference.engine.objective import Objective
from epijax.inference.initial_state import InitialState, calendar_of, with_estimates
from epijax.inference.observation.binding import Binder, as_likelihood
from epijax.inference.observation.target import Target
from epijax.inference.observation.terms import Term
from epijax.inference.observation.timeline import first_time
from epijax.inference.parameters.pooling import BETWEEN
from epijax.inference.parameters.priors import Priors, log_normal
from epijax.inference.parameters.segments import (
    Break,
    as_break,
    break_times,
    segmented,
    varying_among,
    with_walks,
)
from epijax.inference.parameters.sites import numbered
from epijax.inference.parameters.space import SHARED, Space, SpaceBuilder
from epijax.inference.parameters.walks import Walk
from epijax.model.base import Model
from epijax.model.selection import Bounds, Selection
from epijax.model.types import as_floats
from epijax.runtime.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

_FEW = 3  # places, up to which a remark names them


class Problem:
    """What `fit`, `profile`, `sample` and `backtest` work on.

    The model is put on the data's calendar. It takes from them its `population` and those
    `initial_X` parameters that are neither set nor free. What they leave open is estimated.

    Args:
        model: Any model; or for several places, perhaps one for each.
        free: The parameters to estimate. All the values of a schedule are free; `mu[2]` frees one.
        data: The observations, or a list of several places'.
        targets: What to score. By default, the squared errors of `infected` and `deceased` as
            shares of the population.
        breaks: The first days of segments 2, 3 and so on, on which the `varying` are constant.
        varying: The free parameters that have segments. By default those that are piecewise
            already, or if none is, all but the initial conditions.
        bounds: Narrower bounds than the model's, by name, or those of a target's own values.
        walks: Makes a parameter a random `Walk`. A number instead is the standard deviation of
            the steps between a schedule's values, in their own unit.
        priors: As for `sample`. Given any, or `{}`, every value has a prior and the loss is the
            negative log posterior.
        until: The model and its walks run on to this date or time, past the data.
        shared: With several places, the values that are the same in all of them.
        pooled: Those that vary around an estimated mean. The rest are each place's own.
        total: Observations of the sum over the places, such as a national survey.
        total_targets: What to score of that sum.

    Attributes:
        is_joint: Whether `data` is a list. Results then have the places as their first axis.
        names: A name for each place.
        free: The parameters that are estimated: those `stated`, and any that the data leave open.
        notes: What was assumed or left out, in words for the user.
        doubts: The assumptions that may well bias the result. A fit warns of them.
        space: The vector of all free values, with their bounds, priors and roles.
        objectives: Each place's loss, all in one structure.
        lengths: The days of each place's own window.
    """

    def __init__(
        self,
        model: Model | Sequence[Model],
        *,
        free: Sequence[str],
        data: Observations | Sequence[Observations],
        targets: Sequence[Target] | None = None,
        breaks: Sequence[Break] | None = None,
        varying: Sequence[str] | None = None,
        bounds: Bounds | None = None,
        walks: Mapping[str, Walk | float] | None = None,
        priors: Priors | None = None,
        until: When | None = None,
        shared: Sequence[str] = (),
        pooled: Sequence[str] = (),
        total: Observations | None = None,
        total_targets: Sequence[Target] = (),
    ) -> None:
        self.data: Any = data
        self.is_joint = isinstance(data, list | tuple)
        self.stated = _listed(free)
        self.targets = list(targets or ())
        self.walks = dict(walks or {})
        self.priors = None if priors is None else dict(priors)
        self.total, self.total_targets = total, list(total_targets)
        self._bounds, self._until = dict(bounds or {}), until
        self._roles = {"shared": _listed(shared), "pooled": _listed(pooled)}
        self._places: list[Problem] = []
        self._given: dict[str, Any] = {"model": model, "breaks": breaks, "varying": varying}
        if isinstance(data, list | tuple):
            models = [model] * len(data) if isinstance(model, Model) else list(model)
            self._join(models, breaks, varying)
        elif shared or pooled or total or total_targets or not isinstance(model, Model):
            raise InputError(
                "Several models, sharing, pooling and totals need several places: make data a list."
            )
        else:
            self._pose(model, breaks, varying)
        self.sites = self.space.sites
        self.shared = self.space.shared
        self.pooled = self.space.pooled

    @property
    def places(self) -> list["Problem"]:
        """The problem of each place alone, in the order of `data`."""
        return self._places or [self]

    @property
    def model(self) -> Model:
        return self.objective.model

    @property
    def objective(self) -> Objective:
        if self.is_joint:
            raise InputError("This takes the problem of one place. Choose one of `problem.places`.")
        return self.objectives[0]

    @functools.cached_property
    def joint_objective(self) -> JointObjective:
        return JointObjective(self.space, self.objectives, self._sums)

    @property
    def selection(self) -> Selection:
        """The model's free values, with which each place's vector begins."""
        return self.objectives[0].selection

    @property
    def estimated_fields(self) -> list[str]:
        fields = [entry.address.field for entry in self.selection.entries]
        fields += ["initial_recovered"] * any(each.remainder for each in self.objectives)
        return list(dict.fromkeys(fields))

    @property
    def breaks(self) -> list[dt.date]:
        """The first days of segments 2, 3 and so on. Without a calendar, their times."""
        model = self.places[0].model
        return [as_break(model, time) for time in break_times(model, self.varying)]

    @property
    def all_notes(self) -> list[str]:
        """Those on the data, and then the problem's own."""
        return gathered({place.data.place: place.data.notes for place in self.places}) + self.notes

    @property
    def sources(self) -> dict[str, str]:
        """The SHA-256 of each data file, by name."""
        return {file: sha for place in self.places for file, sha in place.data.sources.items()}

    def reports(self) -> "pd.DataFrame":
        """A row for each report that is scored, by place and target. The total's come last."""
        import pandas as pd

        each = [
            (name, x.model, x.objective.terms)
            for name, x in zip(self.names, self.places, strict=True)
        ]
        frames = []
        for name, model, terms in [*each, (SHARED, self.places[0].model, self._sums[0])]:
            when = "date" if model.start_date else "time"
            for term in terms:
                columns = {"place": name, "target": term.label, when: term.dates(model)}
                columns |= {"group": term.group_labels, "observed": np.asarray(term.observed)}
                frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def loss(self, model: Model | Sequence[Model] | None = None) -> float:
        """The loss at the problem's present values, or at those of a model of the same shape.

        Several places take a model each, or one whose free values hold in all of them. Shared
        values and pools' means are the places' medians, and each sd is its default prior's scale.
        """
        if not self.is_joint:
            objective, vector = self.posed_at(model)
            return float(evaluate(objective, vector[None])[0])
        vectors = np.array([place.space.present for place in self.places])
        if model is not None:
            models = [model] * len(vectors) if isinstance(model, Model) else model
            _check_models(models, len(vectors))
            vectors[:, : self.selection.size] = [self.selection.read(each) for each in models]
        return self.joint_objective.loss(self.space.start_at(self.space.joined(vectors)))

    def posed_at(self, model: Any) -> tuple[Objective, Float[np.ndarray, " n"]]:
        """One place's objective and vector, with any model in place of its own."""
        objective, vector = self.objective, self.space.present.copy()
        if model is not None:
            objective = eqx.tree_at(lambda o: o.model, objective, model)
            vector[: self.selection.size] = self.selection.read(model)
        return objective, vector

    def models_at(self, vectors: Float[np.ndarray, "place n"]) -> list[Model]:
        """Each place's model with these values, over its own window."""
        models = [x.objective.model_at(own) for x, own in zip(self.places, vectors, strict=True)]
        cut = [
            x if x.days == n else x.set(days=n) for x, n in zip(models, self.lengths, strict=True)
        ]
        return [with_estimates(model, self.estimated_fields) for model in cut]

    @property
    def populations(self) -> Float[np.ndarray, " place"]:
        """Each place's inhabitants, or 1 if they are not known."""

        def of(place: Problem) -> float:
            own = getattr(place.model.at(place.model.first_day), "population", None)
            return float(np.sum(place.data.population or 1 if own is None else own))

        return np.array([of(place) for place in self.places])

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that would pose this problem again."""
        return (
            self._given
            | self._roles
            | {
                "free": self.stated,
                "data": self.data,
                "targets": self.targets,
                "bounds": self._bounds,
                "walks": self.walks,
                "priors": self.priors,
                "until": self._until,
                "total": self.total,
                "total_targets": self.total_targets,
            }
        )

    def replace(self, **changes: Any) -> "Problem":
        """The problem with some of its arguments changed."""
        arguments = self.arguments
        if changes.keys() & {"free", "walks"}:
            arguments["varying"] = None
        if "walks" in changes and "free" not in changes:
            drifting = [x for x, walk in (changes["walks"] or {}).items() if isinstance(walk, Walk)]
            arguments["varying"] = [name for name in self.varying if name not in drifting]
        problem = Problem(**(arguments | changes))
        if not changes.keys() & {"data", "targets", "free"}:
            problem.notes = list(self.notes)
        return problem

    def with_priors(self, priors: Priors | None = None) -> "Problem":
        """With its own priors, these in their place, and defaults for the rest."""
        if self.places[0].priors is not None and not priors:
            return self
        return self.replace(priors={**(self.priors or {}), **(priors or {})})

    # One place

    def _pose(
        self, model: Model, breaks: Sequence[Break] | None, varying: Sequence[str] | None
    ) -> None:
        self.names, self.targets = [self.data.place], self.targets or _default_targets(self.data)
        start = InitialState(model, self.data, self.stated, self.targets, self._until)
        self.free = self.stated + list(start.estimated)
        self.notes, self.doubts = list(start.notes), start.doubts
        for name in self.walks.keys() - set(self.free):
            raise unknown("free parameter", name, self.free)
        steady = [name for name in self.stated if not isinstance(self.walks.get(name), Walk)]
        self.varying = varying_among(start.model, steady if varying is None else self.free, varying)
        model = start.model if breaks is None else segmented(start.model, self.varying, breaks)
        self._given = {"model": model, "varying": self.varying}
        model = with_walks(model, self.walks)

        selection = Selection(model, self.free)
        builder = SpaceBuilder(model, selection, self._bounds)
        _place_seeds(builder, start)
        for name, walk in self.walks.items():
            builder.walk(name, walk)
        binder = Binder(model, self.data, self.targets, start.is_offset, self._until is not None)
        terms = binder.terms(builder)
        if self.priors is not None:
            terms = [as_likelihood(term, builder) for term in terms]
        self.notes += binder.notes
        self.space: Space = builder.finished(self.priors)
        times = None if binder.timeline.whole else as_floats(binder.timeline.times)
        parts = tuple(terms), self.space.priors[0], binder.outputs, times, start.remainder
        self.objectives = [Objective(model, selection, *parts)]
        self.lengths = [model.days]
        self._sums: list[tuple[Term, ...]] = [()]
        self._check_size()

    def _check_size(self) -> None:
        """Priors can stand in for data, and a walk's later values follow from its first."""
        points = sum(term.observed.size for term in self.objective.terms)
        tied = sum(p.bounds.shape[1] - p.steps.groups for p in self.objective.priors if p.steps)
        if self.priors is None and points < (values := len(self.space.labels) - tied):
            raise InputError(
                f"{points} observations cannot determine {values} values. Widen the window, or use "
                "fewer segments or free parameters."
            )

    # Several places

    def _join(
        self, models: list[Model], breaks: Sequence[Break] | None, varying: Sequence[str] | None
    ) -> None:
        self._check_places(models)
        self.names = numbered([x.place or f"place {i + 1}" for i, x in enumerate(self.data)])
        named = zip(self.data, self.names, strict=True)
        self.data = [
            x if x.place == name else dataclasses.replace(x, place=name) for x, name in named
        ]

        # A pool weighs the data against the other places, which needs a likelihood and priors.
        between = {k: law for k, law in (self.priors or {}).items() if k.endswith(BETWEEN)}
        own = {k: law for k, law in (self.priors or {}).items() if k not in between}
        has_priors = self._roles["pooled"] or self.total or self.priors is not None
        places = self._places = self._alike(
            models, breaks=breaks, varying=varying, priors=own if has_priors else None
        )
        first = places[0]
        self.free, self.targets, self.varying = first.free, first.targets, first.varying
        self.notes = gathered({place.data.place: place.notes for place in places})
        self.doubts = gathered({place.data.place: place.doubts for place in places})
        self.objectives = padded([place.objective for place in places])
        boxes, priors = [x.space.place for x in places], [x.objective.priors for x in places]
        self.space = Space(
            boxes, first.sites, priors, self.names, **self._roles, between=between, is_open=False
        )
        walks = [name for name, prior in self.space.common_priors.items() if prior.steps]
        if walks and len({place.model.start_date for place in places}) > 1:
            raise InputError(
                f"The places start on different days, so the steps of {walks[0]} fall on different "
                "dates and cannot be shared or pooled. Set the model's start_date, or give the "
                "data one start."
            )
        self._sums = [()] * len(places) if self.total is None else self._parts_of(self.total)

    def _check_places(self, models: list[Model]) -> None:
        if not self.data or not all(isinstance(each, Observations) for each in self.data):
            raise InputError("data must be the observations of one place, or a list of them.")
        _check_models(models, len(self.data))
        if (pooled := self._roles["pooled"]) and len(self.data) < 2:
            raise InputError(f"Pooling {pooled[0]} needs two places or more.")
        if (self.total is None) != (not self.total_targets):
            raise InputError("`total` and `total_targets` go together. Give both or neither.")
        if any(x.error == "autocorrelated" or x.form == "quarterly" for x in self.total_targets):
            raise InputError("A target on the total cannot be autocorrelated or quarterly.")

    def _alike(self, models: list[Model], **arguments: Any) -> list["Problem"]:
        """All run equally long, and all estimate what the data of any leave open."""
        dated = [calendar_of(*each, self._until) for each in zip(models, self.data, strict=True)]
        self.lengths = [model.days for model in dated]
        totals = [calendar_of(x, _from_start(self.total, x)).days for x in dated if self.total]
        longest = max(self.lengths + totals)
        arguments |= {"bounds": self._bounds, "walks": self.walks}

        def posed(at: int, **stated: Any) -> Problem:
            own, data, until = dated[at], self.data[at], self._until
            if own.days < longest and own.start_date:
                until = own.date_of(own.first_day + longest - 1)
            elif own.days < longest:
                until = first_time(own, data) + longest - 1
            try:
                return Problem(models[at], data=data, until=until, **arguments, **stated)
            except InputError as error:
                raise InputError(f"{self.names[at]}: {error}") from None

        places = [posed(at, free=self.stated, targets=self.targets) for at in range(len(models))]
        free = list(dict.fromkeys(name for place in places for name in place.free))
        targets = list(dict.fromkeys(each for place in places for each in place.targets))
        return [
            x if (x.free, x.targets) == (free, targets) else posed(at, free=free, targets=targets)
            for at, x in enumerate(places)
        ]

    def _parts_of(self, total: Observations) -> list[tuple[Term, ...]]:
        """The terms that predict each place's part of the total."""
        found, people = [], self.populations
        for place, weight in zip(self.places, people / people.sum(), strict=True):
            model = place.model.set(start_date=place.model.start_date)
            posed = Problem(
                model,
                free=place.free,
                data=_from_start(total, model),
                targets=self.total_targets,
                priors={},
                until=as_break(model, model.last_day),
            )
            if len(posed.space.labels) > posed.selection.size:
                raise InputError(
                    "A target on the total can estimate nothing of its own. Give it the binomial "
                    "or poisson error or an sd, and fix any share or delay."
                )
            if posed.objective.times is not None or place.objective.times is not None:
                raise InputError(
                    "A target on the total needs reports at the model's whole periods."
                )
            found.append(tuple(_part(term, weight) for term in posed.objective.terms))
            if [t.observed.shape for t in found[-1]] != [t.observed.shape for t in found[0]]:
                raise InputError(
                    f"Some reports of the total precede the start of {place.data.place} or "
                    f"{self.names[0]}. Cut them off with `between`."
                )
        return found


def gathered(remarks: Mapping[str, Sequence[str] | Mapping[str, str]]) -> list[str]:
    """Each place's remarks, with those that several make said once.

    Remarks under the same key count as the same, and the first stands for them.
    """
    texts: dict[str, dict[str, str]] = {}
    for name, own in remarks.items():
        for key in own:
            texts.setdefault(key, {})[name] = own[key] if isinstance(own, Mapping) else key

    def said(by_place: dict[str, str]) -> str:
        (first, text), count = next(iter(by_place.items())), len(by_place)
        if len({*by_place.values()}) > 1:
            return f"{first}, and likewise {count - 1} other place(s): {text}"
        if count == len(remarks):
            return text
        return f"{', '.join(by_place) if count <= _FEW else f'{count} places'}: {text}"

    return [said(each) for each in texts.values()]


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_models(models: Sequence[Model], places: int) -> None:
    if len(models) != places or len({type(model) for model in models}) > 1:
        raise InputError(f"Give one model, or {places} of one class: one for each place.")


def _from_start(total: Observations, model: Model) -> Observations:
    """The total's data, for a model that must keep its own first day."""
    if model.start_date is None or total.start is None:
        return total
    earlier = (total.start - model.start_date).days
    reports = {x: total.reports(x).shifted(earlier).between(0, np.inf) for x in total.series}
    return Observations.from_reports(reports, model.start_date)


def _part(term: Term, weight: float) -> Term:
    """A place is its `weight` of those whom a survey stands for, and of a total already reached."""
    factor = np.asarray(term.factor) * (weight if hasattr(term.error, "tested") else 1)
    return dataclasses.replace(term, base=np.asarray(term.base) * weight, factor=factor)


def _default_targets(data: Observations) -> list[Target]:
    usual = [Target("infected"), Target("deceased")]
    return [target for target in usual if target.is_in(data)] or usual


def _place_seeds(builder: SpaceBuilder, start: InitialState) -> None:
    """Searches and priors look for an open first state on the scale of the first reports."""
    space = builder.box
    for name, site in builder.sites.items():
        at = site.span
        is_blank = np.all([0, np.inf] == space.bounds[:, at].T) and not space.present[at].any()
        if name in start.estimated:
            guess = np.clip(np.ravel(start.estimated[name]), *space.bounds[:, at])
            width = np.minimum(guess, np.ptp(space.bounds[:, at], axis=0))
            least = np.where(space.log[at], guess / 10, guess - width)
            space.typical[:, at] = np.clip([least, guess + width], *space.bounds[:, at])
            builder.usual[name] = log_normal(guess, 2.0)
        elif name.startswith("initial_") and name.isidentifier() and is_blank:
            builder.usual[name] = log_normal(np.ravel(start.guess(name)), 2.0)
