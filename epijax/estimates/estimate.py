"""A model with draws of what is uncertain, in one place or many."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, UInt32

from epijax.estimates.cases import Member, PlaceSums, Realisation, ReportModel, Sums, summed_outputs
from epijax.estimates.draws import Draws, Named, as_arrays
from epijax.model.addresses import Address
from epijax.model.base import Model, is_schedule
from epijax.model.equilibrium import is_two_way
from epijax.model.estimated import GivesEstimate, Wanted, is_estimated
from epijax.model.forward import ForwardLooking
from epijax.model.news import News, with_news
from epijax.model.parameters import declarations
from epijax.model.places import combined
from epijax.model.selection import Selection
from epijax.model.trajectory import Trajectory
from epijax.runtime.errors import InputError
from epijax.solve.chance.runs import check_by_chance, run_keys
from epijax.solve.simulation import own_outputs, simulate

Change: TypeAlias = Callable[[Model], Model]
Source: TypeAlias = Model | GivesEstimate


@dataclasses.dataclass(frozen=True, eq=False)
class PlaceEstimate:
    """
    Attributes:
        model: At the best estimate.
        reported: How its outputs become reports, given a row of `vectors`.
        vectors: All that was estimated, such as delays too: the best values, and then each draw's.
        days: Those of its data, if the model runs for longer.
    """

    model: Model
    draws: Draws | None = None
    name: str = ""
    population: float = 1.0
    reported: ReportModel | None = None
    vectors: Float[np.ndarray, "1+draw n"] = dataclasses.field(
        default_factory=lambda: np.ones((1, 0))
    )
    days: int | None = None

    def with_draws(self, named: Named, model: Model | None = None) -> "PlaceEstimate":
        model = self.model if model is None else model
        draws = Draws.of(model, named) if len(named) else None
        return dataclasses.replace(self, model=model, draws=draws)

    def changed(self, change: Change) -> "PlaceEstimate":
        named = self.draws.after(self.model, change) if self.draws else {}
        changed = self.with_draws(named, model := change(self.model))
        return changed if model.days == self.model.days else dataclasses.replace(changed, days=None)

    @property
    def named(self) -> dict[str, np.ndarray]:
        return self.draws.named if self.draws else {}

    def rows(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the model's values and of `vectors`: the best, and then `count` draws, in turn."""
        values = np.ones((1, 0))
        if self.draws:
            values = np.vstack([self.draws.selection.read(self.model), self.draws.rows])

        def repeated(table: np.ndarray) -> np.ndarray:
            drawn = len(table) - 1
            return table[np.append(0, np.arange(count) % max(drawn, 1) + bool(drawn))]

        return repeated(values), repeated(self.vectors)

    def model_at(self, values: Any) -> Model:
        return self.draws.selection.write(self.model, values) if self.draws else self.model


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """
    Attributes:
        places: One with no name, or several that are added up.
        origin: What the draws are, for a reader: "the fit's normal approximation".
        warnings: Those of the fit or the posterior.
        is_one_economy: Whether the places were estimated as parts of one whole.
        reads_dates: Whether the equations may need the calendar.
        by_place: Parameters that the `whole` has for each place, even if they do not differ.
        keys: Those of the runs by chance, if there are any. The draws then serve in turn.
    """

    places: Sequence[PlaceEstimate]
    origin: str = "the stated uncertainty"
    warnings: Callable[[], Sequence[str]] = tuple
    notes: Sequence[str] = ()
    is_one_economy: bool = False
    reads_dates: bool = True
    by_place: Sequence[str] = ()
    keys: UInt32[np.ndarray, "1+run place 2"] | None = None

    def _estimate(self, wanted: Wanted) -> "Estimate":
        return self

    @property
    def has_places(self) -> bool:
        return bool(self.places[0].name)

    @property
    def size(self) -> int:
        """The number of runs by chance, or else that of the draws."""
        return self.drawn if self.keys is None else len(self.keys) - 1

    @property
    def drawn(self) -> int:
        """The number of draws, or 0 if nothing is uncertain."""
        counts = [len(x.draws.rows) if x.draws else len(x.vectors) - 1 for x in self.places]
        return max(counts)

    @functools.cached_property
    def calendar(self) -> Model:
        """The model of the place that starts first, whose day numbers hold for all."""
        return self.places[self.offsets.index(0)].model

    @functools.cached_property
    def offsets(self) -> list[int]:
        return offsets_of([place.model for place in self.places])

    @property
    def days(self) -> int:
        """Until the last of the data."""
        return int(np.max(np.add(self.offsets, [x.days or x.model.days for x in self.places])))

    def changed(self, change: Change) -> "Estimate":
        """With this change to each place's model, and so to each of its draws."""
        return self._with([place.changed(change) for place in self.places])

    def by_chance(self, runs: int, seed: int) -> "Estimate":
        """With so many runs, or one for each draw if those are more."""
        check_by_chance(self.calendar, runs)
        count, places = max(runs, self.drawn), len(self.places)
        keys = run_keys(count * places, seed).reshape(count, places, 2)
        return dataclasses.replace(self, keys=np.concatenate([keys[:1], keys]))

    def with_draws(self, named: Named) -> "Estimate":
        """With these too. Their axis after the draws' may be that of the places."""
        arrays, count = as_arrays(named), len(self.places)

        def own(place: PlaceEstimate, index: int) -> PlaceEstimate:
            sizes = {x.name: x.size for x in Selection(place.model, list(arrays)).entries}
            parts = {
                name: x[:, index] if x.shape[1:2] == (count,) and x[0].size > sizes[name] else x
                for name, x in arrays.items()
            }
            return place.with_draws(place.named | parts)

        return self._with([own(place, index) for index, place in enumerate(self.places)])

    def table(self) -> tuple[list[str], Float[np.ndarray, "draw n"]]:
        """Each uncertain value's label and its draws. A place's own is `b[2] (Lazio)`."""
        columns: dict[str, dict[str, np.ndarray]] = {}
        for place in self.places:
            if place.draws:
                for label, values in zip(
                    place.draws.selection.labels, place.draws.rows.T, strict=True
                ):
                    columns.setdefault(label, {})[place.name] = values
        found = {}
        for label, each in columns.items():
            first, *others = each.values()
            if len(each) == len(self.places) and all(np.array_equal(first, x) for x in others):
                found[label] = first
            else:
                found |= {f"{label} ({name})": values for name, values in each.items()}
        rows = np.array([*found.values()]).reshape(len(found), self.drawn).T
        return [*found], np.resize(rows, (self.size, len(found)))

    @functools.cached_property
    def whole(self) -> PlaceEstimate:
        """The one place, or all as one model whose values have the axis `place`."""
        if not self.has_places:
            return self.places[0]
        models, first = [x.model for x in self.places], self.places[0]
        if "population" not in declarations(first.model):
            raise InputError("Places add up to a whole only if their model has a `population`.")
        fields = [Address.parse(first.model, name).field for name in first.named]
        each = [_by_field(place, [*dict.fromkeys(fields)]) for place in self.places]
        own = [x for x in each[0] if not all(np.array_equal(each[0][x], y[x]) for y in each)]
        own += self.by_place
        for name in sorted(self.sums.unclear):
            raise InputError(
                f"The output {name} is neither a number of people nor a rate, so it is not clear "
                "how the places add up."
            )
        model = combined(models, [x.name for x in self.places], own, self.sums.summed)
        named = {}
        for name, values in each[0].items():
            # The places are the first axis of a value, which for a schedule follows time.
            axis = 1 + is_schedule(getattr(model, name))
            if values[0].size < Selection(model, [name]).size:
                values = np.stack([x[name] for x in each], axis)
            named[name] = values.reshape(len(values), -1)
        return PlaceEstimate(model).with_draws(named)

    @functools.cached_property
    def economy(self) -> PlaceEstimate | None:
        """The `whole`, if that has a forward-looking economy and the places have none."""
        follows = isinstance(self.calendar, ForwardLooking) and not is_two_way(self.calendar)
        if not (self.is_one_economy and follows):
            return None
        try:
            return self.whole
        except InputError:
            return None

    def case(self, members: Sequence[Member], economy: Model | None, days: int) -> Realisation:
        """Each place's model, and that of their economy, as one thing to run."""
        if not self.has_places:
            return Realisation.of(members, None, PlaceSums(days))
        people = np.array([place.population for place in self.places])
        layout = PlaceSums(
            days,
            tuple(place.name for place in self.places),
            tuple(self.offsets),
            tuple((people / people.sum()).tolist()),
            self.sums.summed,
            self.calendar.start_date,
        )
        return Realisation.of(members, economy, layout, is_dated=self.reads_dates)

    @property
    def model(self) -> Model:
        """One that stands for all the places, at the best values."""
        members = [Member(x.model, None, x.vectors[0]) for x in self.places]
        return self.case(members, None, self.days).model

    def simulate(
        self, *, days: int | None = None, news: News | None = None, seed: int = 0, **more: Any
    ) -> Trajectory:
        """At the best values. Several places give their whole."""
        if not self.has_places:
            return simulate(self.calendar, days=days, news=news, seed=seed, **more)
        outputs = more.pop("outputs", None)
        for name in (name for name, value in more.items() if value is not None):
            raise InputError(f"{name} is for one place. Simulate one of the estimate's `models`.")

        def informed(model: Model) -> Model:
            return (
                with_news(model, news, model.first_day + (days or self.days) - 1) if news else model
            )

        members = [Member(informed(x.model), None, x.vectors[0]) for x in self.places]
        economy = informed(self.economy.model) if self.economy else None
        return self.case(members, economy, days or self.days).checked_run(outputs)

    @functools.cached_property
    def sums(self) -> Sums:
        model = self.places[0].model
        return summed_outputs(model, own_outputs(model) if self.is_one_economy else None)

    def _with(self, places: Sequence[PlaceEstimate]) -> "Estimate":
        return dataclasses.replace(self, places=places)


def estimate_of(
    source: Source, draws: int | Named | None, usual: int, seed: int = 0, **wanted: Any
) -> Estimate:
    """Any model, fit, posterior or result, with the draws that a verb's user asks for.

    Values by name take the place of the source's own draws. Without any, it gives the `usual`.
    """
    count, named = (draws, None) if isinstance(draws, int | np.integer | None) else (0, draws)
    if count is not None and count < 0:
        raise InputError(f"draws is {draws}, but cannot be below 0.")
    if isinstance(source, Model):
        estimate = Estimate([PlaceEstimate(source)])
    elif is_estimated(source):
        asked = Wanted(usual if count is None else int(count), count is None, seed, **wanted)
        estimate = source._estimate(asked)
    else:
        raise InputError(
            f"This takes an instance of a model, a fit, a posterior or a loaded result, not "
            f"{source!r}."
        )
    return estimate if named is None else estimate.with_draws(named)


def offsets_of(models: Sequence[Model]) -> list[int]:
    """How much later each starts than the first to start."""
    first = min(models, key=lambda model: str(model.start_date))
    return [round(first.day_of(x.start_date)) - x.first_day if x.start_date else 0 for x in models]


def _by_field(place: PlaceEstimate, fields: list[str]) -> dict[str, np.ndarray]:
    """The draws of whole parameters, where they may be of parts such as `mu[0]`."""
    if not place.draws:
        return {}
    selection = Selection(place.model, fields)
    rows = jax.vmap(lambda row: selection.read(place.model_at(row)))(place.draws.rows)
    return selection.split(rows)
