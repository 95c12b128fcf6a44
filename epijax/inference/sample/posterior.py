"""The result of sampling. Importing it loads neither NumPyro nor ArviZ."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from epijax.estimates.estimate import Estimate
from epijax.inference.estimates import Sample, estimate_at
from epijax.inference.fit.uncertainty import autocorrelation
from epijax.inference.initial_state import with_estimates
from epijax.inference.parameters.pooling import BETWEEN, MEAN
from epijax.inference.problem import Problem
from epijax.inference.sample import diagnostics
from epijax.inference.sample.predictive import (
    BAND_DRAWS,
    credible_bands,
    named_draws,
    predictive_groups,
)
from epijax.inference.sample.storage import as_arviz, read_groups, write_groups
from epijax.inference.sample.variables import variables_of
from epijax.model.base import Model
from epijax.model.estimated import Wanted
from epijax.model.identity import changed_equations, traced_by
from epijax.model.places import PLACE
from epijax.model.randomness import randomness_warnings
from epijax.runtime.errors import Diagnostic, InputError, prefixed

PRIOR = "prior"
"""The `method` of draws that have not seen the data."""

_AUTOCORRELATED = 0.6
_POOR_COVERAGE = 0.7  # of a 90% band


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a problem's parameters, and of those of its error laws.

    With several places a value has the axis `place` after chain and draw, unless it is shared. A
    pooled `x` also has `x mean`, and the standard deviation `x between places`.
    """

    _draws: xr.Dataset
    _statistics: xr.Dataset
    _predict: Callable[[], dict[str, xr.Dataset]]
    _pose: Problem | Callable[[], Problem]
    _changes: Callable[[], list[str]] = list
    """How the model differs from the one that was sampled, if the draws were stored."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        draws: np.ndarray,
        statistics: xr.Dataset,
        seed: int,
        **attributes: Any,
    ) -> "Posterior":
        variables = variables_of(problem.space)
        named = named_draws(
            variables,
            draws,
            made_by="epijax",
            fingerprint=problem.places[0].model.fingerprint(),
            traced_by=traced_by(),
            randomness="\n".join(randomness_warnings(problem.places[0].model)),
            free="\n".join(problem.free) + "\n",
            labels="\n".join(label for each in variables for label in each.site.labels),
            priors="\n".join(text for each in variables for text in each.texts),
            **attributes,
        )
        is_prior = attributes["method"] == PRIOR
        predict = functools.partial(
            predictive_groups, problem, variables, draws, seed, is_prior=is_prior
        )
        return cls(named, statistics, predict, problem)

    @property
    def method(self) -> str:
        return str(self._draws.attrs["method"])

    @property
    def samples(self) -> dict[str, Float[np.ndarray, "chain draw *segment"]]:
        """Every draw, by name."""
        return {str(name): values.to_numpy() for name, values in self._draws.items()}

    @functools.cached_property
    def problem(self) -> Problem:
        return self._pose if isinstance(self._pose, Problem) else self._pose()

    @functools.cached_property
    def models(self) -> list[Model]:
        """Each place's model at the posterior's mode."""
        places = self.problem.places
        modes = np.reshape(self._draws.attrs["mode"], (len(places), -1))
        models = [x.objective.model_at(mode) for x, mode in zip(places, modes, strict=True)]
        return [with_estimates(model, self.problem.estimated_fields) for model in models]

    @property
    def model(self) -> Model:
        """That of the one place."""
        if self.problem.is_joint:
            raise InputError("A joint posterior has a model for each place. Use `models`.")
        return self.models[0]

    @property
    def by_place(self) -> dict[str, xr.DataArray]:
        """The values of which each of several places has its own."""
        if not self.problem.is_joint:
            return {}
        return {str(name): x for name, x in self._draws.items() if x.dims[2:3] == (PLACE,)}

    @property
    def is_by_place(self) -> np.ndarray:
        """Which rows of `to_frame` are those."""
        sizes, own = [x[0, 0].size for x in self.samples.values()], self.by_place
        return np.repeat([name in own for name in self.samples], sizes)

    @property
    def size(self) -> int:
        """The draws of all chains."""
        return self._draws.sizes["chain"] * self._draws.sizes["draw"]

    @property
    def divergences(self) -> int:
        return int(np.sum(self._statistics.get("diverging", 0)))

    @property
    def faults(self) -> list[str]:
        """Why the draws are not to be used, if they are not."""
        if self.method == "nuts":
            return diagnostics.faults(self._summary, self.divergences)
        found = self._draws.attrs["found_mode"]
        return [] if found else ["The search for the mode did not converge. Use NUTS."]

    @property
    def converged(self) -> bool:
        """For NUTS: R-hat below 1.01, bulk and tail ESS above 400, and no divergence."""
        return not self.faults

    @property
    def warnings(self) -> list[str]:
        """Everything that a reader should be told, the predictive checks' findings included."""
        if self.method == PRIOR:
            return self._changes() + self._prior_warnings()
        statistics = {str(name): x.to_numpy() for name, x in self._statistics.items()}
        found = self._draws.attrs.get("randomness", "").splitlines() + self._changes() + self.faults
        found += diagnostics.cautions(statistics)
        if (dropped := self._statistics.attrs.get("dropped")) is not None:
            text = (
                "This is an approximation. Use NUTS for figures to publish, if it is quick enough."
            )
            more = f" {dropped} draws strayed from the data and were replaced, which narrows it."
            found.append(text + more * bool(dropped))
        if halvings := self._statistics.attrs["halvings"]:
            text = (
                f"Transitions diverged at first, so the draws were made afresh with the step size "
                f"halved {halvings} time(s). The posterior has a sharp bend or edge."
            )
            found.append(Diagnostic(text))
        for name, row in self.checks().iterrows():
            if row["points"] > 10 and row["autocorrelation"] > _AUTOCORRELATED:
                found.append(
                    f"The residuals of {name} are autocorrelated ({row['autocorrelation']:.2f}) "
                    "beyond what its error model allows, so the posterior is too narrow. Use "
                    "error = 'autocorrelated', on weekly totals or on a level with every = 14."
                )
            if row["points"] > 10 and row["within_90"] < _POOR_COVERAGE:
                found.append(
                    f"Only {row['within_90']:.0%} of the data on {name} lie in the 90% predictive "
                    "band: the model, or its error model, does not describe them."
                )
        return found

    def _prior_warnings(self) -> list[str]:
        found, replicas = [], self._groups["prior_predictive"].values()
        if failed := np.mean([np.isnan(x.to_numpy()).all(axis=2) for x in replicas]):
            found.append(f"The model cannot be solved at {failed:.1%} of the draws.")
        return found + [
            f"Only {share:.0%} of the data on {name} lie in the priors' 90% predictive band: the "
            "priors, or the model, all but rule them out."
            for name, share in self.checks()["prior_within_90"].items()
            if share < _POOR_COVERAGE
        ]

    def draws(self, count: int, *, seed: int = 0) -> dict[str, Float[np.ndarray, "count *segment"]]:
        """Random joint draws of the model's free parameters, as `optimise` takes them."""
        rows, names, samples = self._rows(count, seed), self._draws.attrs["free"], self.samples
        free = names.splitlines() if "\n" in names else names.split()  # as format 1 has them
        return {name: np.concatenate(samples[name])[rows] for name in free}

    def vectors(self, count: int, *, seed: int = 0) -> Float[np.ndarray, "count place n"]:
        """The same draws as vectors, for each place."""
        problem, parts = self.problem, []
        for name, values in self.draws(count, seed=seed).items():
            values = values.reshape(count, 1 if name in problem.shared else len(problem.names), -1)
            parts.append(np.broadcast_to(values, (count, len(problem.names), values.shape[2])))
        return np.dstack(parts)

    def _rows(self, count: int, seed: int) -> np.ndarray:
        if not 1 <= count <= (total := self.size):
            raise InputError(
                f"This posterior has {total} draws. Ask for 1 to {total}, not {count}."
            )
        return np.random.default_rng(seed).choice(total, count, replace=False)

    def _estimate(self, wanted: Wanted) -> Estimate:
        problem, space, samples = self.problem, self.problem.space, self.samples
        count = min(wanted.draws, self.size) if wanted.or_fewer else wanted.draws
        rows = self._rows(count, wanted.seed) if count else np.zeros(0, int)

        def drawn(name: str, places: int) -> np.ndarray:
            """The median, and then the draws."""
            values = samples[name].reshape(self.size, 1 if name in space.shared else places, -1)
            values = np.concatenate([np.median(values, axis=0)[None], values[rows]])
            return np.broadcast_to(values, (len(values), places, values.shape[2]))

        for name in space.sites.keys() - samples.keys():
            raise InputError(f"This posterior has no draws of {name}. Sample again.")
        vectors = np.dstack([drawn(name, len(problem.names)) for name in space.sites])
        vectors[0] = np.reshape(self._draws.attrs["mode"], (len(vectors[0]), -1))[
            :, : vectors.shape[2]
        ]
        means = vectors[:, 0].copy()
        for name in space.pooled:
            means[:, space.sites[name].span] = drawn(name + MEAN, 1)[:, 0]
        sds = np.hstack([means[:, :0], *(drawn(x.label + BETWEEN, 1)[:, 0] for x in space.pools)])
        origin = "the priors" if self.method == PRIOR else "the posterior"

        def warnings() -> list[str]:
            found = prefixed("Fit: ", self.warnings)
            return found + ["These draws are of the priors alone."] * (self.method == PRIOR)

        return estimate_at(
            problem, Sample(vectors, means, sds), wanted, origin=origin, warnings=warnings
        )

    def to_frame(self) -> pd.DataFrame:
        """Each value's mean, median and 90% interval; for NUTS also its R-hat and ESS."""
        return self._summary.copy()

    def checks(self) -> pd.DataFrame:
        """For each target: how much of the data lies in the predictive bands, and the lag-1
        autocorrelation of the residuals, which should be near 0."""
        return self._checks.copy()

    @functools.cached_property
    def _checks(self) -> pd.DataFrame:
        groups, rows = self._groups, {}
        for name, observed in groups["observed_data"].items():
            residuals = np.concatenate(groups["posterior_residuals"][name].to_numpy())
            rows[name] = {
                "points": observed.size,
                "within_50": _within(groups["posterior_predictive"][name], observed, 0.5),
                "within_90": _within(groups["posterior_predictive"][name], observed, 0.9),
                "prior_within_90": _within(groups["prior_predictive"][name], observed, 0.9),
                "autocorrelation": np.mean([autocorrelation(each) for each in residuals]),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("target")

    def bands(
        self, outputs: Sequence[str] | None = None, *, count: int = BAND_DRAWS
    ) -> pd.DataFrame:
        """The mean and quantiles of outputs over `count` draws: a row for each output and day.

        Several places add the first column `place`. Draws at which the model fails are left out,
        and counted in the frame's `attrs["failed"]`.
        """
        problem, vectors = self.problem, self.vectors(min(count, self.size))
        pairs = zip(problem.places, vectors.swapaxes(0, 1), strict=True)
        each = [credible_bands(place.objective, own, outputs) for place, own in pairs]
        if not problem.is_joint:
            return each[0]
        failed = sum(frame.attrs.pop("failed") for frame in each)
        bands = pd.concat(each, keys=problem.names, names=[PLACE, None]).reset_index(PLACE)
        bands = bands.reset_index(drop=True)
        bands.attrs["failed"] = failed
        return bands

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        Its `log_likelihood` has one variable with a value for each report, so `arviz.loo` works.
        """
        return as_arviz(self._groups)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `Posterior.load` and `arviz.from_netcdf` open."""
        write_groups(self._groups, Path(path))

    @classmethod
    def load(cls, path: str | Path, problem: Problem | Callable[[], Problem]) -> "Posterior":
        """Open a saved posterior. Only `model` and `bands` use the problem that it came from."""
        groups = read_groups(Path(path))
        draws, statistics = groups.pop("posterior"), groups.pop("sample_stats")
        posterior, stored = cls(draws, statistics, groups.copy, problem), draws.attrs
        if not isinstance(problem, Problem):
            return posterior
        if not posterior.is_of(problem):
            raise InputError(f"{path} is the posterior of another problem than the one given.")
        change = changed_equations(problem.places[0].model, stored, f"{path} was made")
        if change and change.is_certain:
            raise InputError(change.text)
        return dataclasses.replace(posterior, _changes=lambda: [change.text] if change else [])

    def is_of(self, problem: Problem) -> bool:
        """Whether it has the problem's values and places."""
        if not problem.is_joint:  # its priors may have added spreads
            return self._labels[: len(problem.space.labels)] == problem.space.labels
        variables = variables_of(problem.with_priors().space)
        return self._labels == [label for each in variables for label in each.site.labels]

    @functools.cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        return {"posterior": self._draws, "sample_stats": self._statistics} | self._predict()

    @property
    def _labels(self) -> list[str]:
        if "labels" in self._draws.attrs:
            return self._draws.attrs["labels"].splitlines()
        return [
            f"{name}[{index[0]}]" if index else name
            for name, values in self.samples.items()
            for index in np.ndindex(values.shape[2:])
        ]

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        draws = flat_draws(self.samples)
        flat = np.concatenate(draws)
        lower, median, upper = np.quantile(flat, [0.05, 0.5, 0.95], axis=0)
        columns = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1)}
        columns |= {"q05": lower, "median": median, "q95": upper}
        if self.method == "nuts":
            columns |= diagnostics.mixing(draws)
        columns["prior"] = self._draws.attrs["priors"].splitlines()
        return pd.DataFrame(columns, index=pd.Index(self._labels, name="parameter"))

    def __repr__(self) -> str:
        chains, draws = self._draws.sizes["chain"], self._draws.sizes["draw"]
        return f"Posterior({self.method}, {chains} x {draws} draws, converged={self.converged})"


def flat_draws(arrays: Mapping[Any, Any]) -> Float[np.ndarray, "chain draw n"]:
    """Draws by name as vectors."""
    return np.dstack([np.reshape(np.asarray(x), (*x.shape[:2], -1)) for x in arrays.values()])


def quantiles_of(
    replicas: xr.DataArray, shares: Sequence[float]
) -> Float[np.ndarray, "share point"]:
    """Over the draws at which the model could be solved."""
    rows = np.concatenate(replicas.to_numpy())
    solved = rows[~np.isnan(rows).all(axis=1)]
    is_whole = len(solved) and not np.isnan(solved).any()
    return np.quantile(solved, shares, axis=0) if is_whole else np.nanquantile(rows, shares, axis=0)


def _within(replicas: xr.DataArray, observed: xr.DataArray, level: float) -> float:
    shares = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = quantiles_of(replicas, shares)
    return float(np.mean((lower <= observed.to_numpy()) & (observed.to_numpy() <= upper)))
