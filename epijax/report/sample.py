"""The charts, tables and page of a posterior."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.inference.parameters.pooling import MEAN
from epijax.inference.parameters.space import POOL
from epijax.inference.sample.posterior import PRIOR, Posterior, flat_draws, quantiles_of
from epijax.inference.sample.predictive import QUANTILES
from epijax.inference.sample.storage import group_coordinate
from epijax.model.axes import split_element
from epijax.model.places import PLACE
from epijax.model.trajectory import ECONOMIC
from epijax.report import style
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable, with_place
from epijax.report.fit_charts import group_panels, time_axis
from epijax.report.paths import economic_outputs, path_panels, shown
from epijax.report.places import MOST_PANELS, plot_forest, small_multiples

_MOST_MARGINALS = 30
_TRACE_POINTS = 150
_HEADINGS = {
    "q05": "5%",
    "q95": "95%",
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "within_50": "in 50% band",
    "within_90": "in 90% band",
    "prior_within_90": "in prior's 90% band",
    "autocorrelation": "residual autocorrelation",
}


def posterior_report(
    subject: str,
    posterior: Posterior,
    bands: pd.DataFrame,
    whole: pd.DataFrame | None,
    warnings: Sequence[str],
) -> Report:
    """`whole` are the bands of the places' sum, if it has an economy."""
    problem = posterior.problem
    return Report(
        title=subject if problem.is_joint else with_place(subject, problem.data.place),
        lead=_lead(posterior),
        blocks=list(_blocks(posterior, bands, whole)),
        warnings=[*posterior.warnings, *warnings],
        notes=problem.all_notes,
    )


def _lead(posterior: Posterior) -> str:
    table, problem = posterior.to_frame(), posterior.problem
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    of = f"on the data {problem.places[0].data.span}"
    of = f"for {len(problem.names)} places together" if problem.is_joint else of
    if posterior.method == PRIOR:
        return f"{draws:,} draws of the priors alone. The data are shown, but were not fitted."
    if posterior.method != "nuts":
        name = posterior.method.replace("laplace", "Laplace")
        return f"{draws:,} draws of the {name} approximation, {of}."
    return (
        f"{'Converged' if posterior.converged else 'Not converged'}: {chains} chain(s) of "
        f"{draws:,} NUTS draws {of}. R-hat is at most {table['r_hat'].max():.4f} and bulk ESS "
        f"at least {table['ess_bulk'].min():,.0f}, with {posterior.divergences} divergences."
    )


def _blocks(
    posterior: Posterior, bands: pd.DataFrame, whole: pd.DataFrame | None
) -> Iterator[Block]:
    is_prior = posterior.method == PRIOR
    caption = "The bands hold data replicated with the error law. The real ones should fit in."
    kind = "Prior" if is_prior else "Posterior"
    yield Chart(f"{kind} predictive check", _plot_check(posterior), caption)
    table = posterior.to_frame().round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0})
    common = table[~posterior.is_by_place]
    estimates = common.drop(columns=["prior", "mean"]).rename(columns=_HEADINGS).reset_index()
    if len(common):
        title = "Shared values and pools" if posterior.problem.is_joint else kind
        yield ReportTable(title, estimates, headline=len(common) <= MOST_ROWS)
    checks = posterior.checks().drop(columns=["prior_within_90", "autocorrelation"] * is_prior)
    checks = checks.round(2).rename(columns=_HEADINGS).reset_index()
    yield ReportTable("Predictive checks", checks, headline=len(checks) <= MOST_ROWS)
    if (single := whole if posterior.problem.is_joint else bands) is not None:
        caption = "Uncertainty in the sampled parameters alone: the model is taken as given."
        for part, outputs in _banded(posterior, single).items():
            if outputs:
                yield Chart(f"Credible bands of the {part}", _plot_bands(single, outputs), caption)
    if posterior.problem.is_joint:
        yield from _place_blocks(posterior, bands)
    title = "Each value's prior" if is_prior else "Posterior against prior"
    yield Chart(title, _plot_marginals(posterior))
    if len(common):
        yield ReportTable(
            "Priors", common[["prior"]].reset_index(), "Each is cut off at the value's bounds."
        )
    if not is_prior:
        caption = "Data replicated from the priors alone. Weak priors give wide bands."
        yield Chart("Prior predictive check", _plot_prior_check(posterior), caption)
    if posterior.method == "nuts":
        yield Chart("The slowest chains", _plot_traces(posterior))


def _place_blocks(posterior: Posterior, bands: pd.DataFrame) -> Iterator[Block]:
    drawn = [*posterior.problem.objectives[0].outputs, *_banded(posterior, bands)["economy"][:1]]
    for output, rows in bands.groupby("output", sort=False):
        if split_element(str(output))[0] in drawn:
            caption = "The median, with the 90% band, before any share or delay of the reports."
            yield Chart(f"{style.title(str(output))}, by place", _plot_places(rows), caption)
    if posterior.is_by_place.any():
        caption = "Medians with 90% intervals. The grey line and band are those of a pool's mean."
        yield Chart("The places compared", plot_posterior(posterior), caption)


def _banded(posterior: Posterior, bands: pd.DataFrame) -> dict[str, list[str]]:
    present = {split_element(label)[0] for label in set(bands["output"])}
    scored = [name for name in posterior.problem.objectives[0].outputs if name not in ECONOMIC]
    scored = [name for name in scored if not name.endswith("_deviation") and name != "living"]
    epidemic = [*scored, "infected", "deceased", "reproduction_number"]
    return {
        "epidemic": [name for name in epidemic if name in present],
        "economy": economic_outputs(present - {"capital"})[:6],
    }


def plot_posterior(posterior: Posterior) -> Figure:
    """The predictive check. Of several places, the first element of each value not shared."""
    samples, panels = posterior.samples, {}
    for name, by_place in posterior.by_place.items():
        draws = by_place.stack(sample=["chain", "draw"]).transpose("sample", PLACE, ...).to_numpy()
        names = by_place[PLACE].to_numpy().tolist()
        frame = pd.DataFrame(draws.reshape(*draws.shape[:2], -1)[:, :, 0], columns=names)
        if name + MEAN in samples:
            frame[POOL] = samples[name + MEAN].reshape(len(frame), -1)[:, 0]
        quantiles = frame.quantile([0.5, 0.05, 0.95]).T
        title = name + "[0]" * (draws.ndim > 2)
        panels[title] = quantiles.set_axis(["estimate", "lower", "upper"], axis=1)
    if not panels:
        return _plot_check(posterior)
    return plot_forest(dict([*panels.items()][:MOST_PANELS]), names)


@style.styled
def _plot_places(rows: pd.DataFrame) -> Figure:
    figure, by_place = small_multiples(list(rows[PLACE].unique()), dated="date" in rows)
    for name, axes in by_place.items():
        own = rows[rows[PLACE] == name]
        times = own["date"] if "date" in own else own.iloc[:, 2]
        lower, median, upper = shown(own["output"].iloc[0], own[["q05", "median", "q95"]]).T
        axes.fill_between(times, lower, upper, alpha=0.25, lw=0)
        axes.plot(times, median, lw=1.2)
    return figure


@style.styled
def _plot_check(posterior: Posterior) -> Figure:
    """The posterior predictive check: the data among their replicas, and the model's own path."""
    series = _series(posterior)
    if len(series) > 4 or any(group for _, group in series):
        panels = [(False, each) for each in series]
        figure, all_axes = group_panels(len(panels))
    else:
        panels = list(itertools.product((False, True), series))
        figure, all_axes = style.panels(len(panels), columns=len(series))
    for axes, (log, each) in zip(all_axes, panels, strict=False):
        _replicas(axes, posterior, "posterior_predictive", *each, log=log)
        expected = _points(posterior, "posterior_expected", *each)
        path = quantiles_of(expected, [0.5])[0]
        axes.plot(expected[f"{each[0]} date"], path, color="C0", label="model, median")
    return style.with_legend(figure)


@style.styled
def _plot_prior_check(posterior: Posterior) -> Figure:
    series = _series(posterior)
    figure, all_axes = (group_panels if len(series) > 4 else style.panels)(len(series))
    for axes, each in zip(all_axes, series, strict=False):
        _replicas(axes, posterior, "prior_predictive", *each, log=True)
    return style.with_legend(figure)


@style.styled
def _plot_bands(bands: pd.DataFrame, outputs: Sequence[str]) -> Figure:
    """An output with groups has a median and a 90% band for each."""
    unit = str(bands.columns[1])
    figure, by_name = path_panels(outputs, dated="date" in bands, unit=unit)
    by_label = dict(iter(bands.groupby("output", sort=False)))
    for name, axes in by_name.items():
        own = {str(x): rows for x, rows in by_label.items() if split_element(str(x))[0] == name}
        for (label, rows), colour in zip(own.items(), style.group_colours(len(own)), strict=True):
            times = rows["date" if "date" in rows else unit].to_numpy()
            levels = dict(zip(QUANTILES, shown(name, rows[list(QUANTILES)]).T, strict=True))
            if label == name:
                _fan(axes, times, levels, "credible")
            else:
                axes.fill_between(
                    times, levels["q05"], levels["q95"], color=colour, alpha=0.2, lw=0
                )
            legend = split_element(label)[1] or "median"
            axes.plot(times, levels["median"], color=colour, lw=1, label=legend)
    return style.with_legend(figure)


@style.styled
def _plot_marginals(posterior: Posterior) -> Figure:
    """Each value's histogram, with its prior's over the same range."""
    table, draws = posterior.to_frame(), flat_draws(posterior.samples)
    prior = flat_draws({name: posterior._groups["prior"][name] for name in posterior.samples})
    rows = np.flatnonzero(~posterior.is_by_place | posterior.is_by_place.all())
    drawn = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_MARGINALS).astype(int))]
    figure, all_axes = style.panels(len(drawn), columns=5, height=1.4)
    tail = 0.03 if posterior.method == PRIOR else 0.002  # a weak prior's would hide the rest
    for axes, index in zip(all_axes, drawn, strict=True):
        edges = np.histogram_bin_edges(
            draws[..., index], 20, tuple(np.quantile(draws[..., index], [tail, 1 - tail]))
        )
        ours, theirs = (
            np.histogram(x[..., index], edges)[0] / x[..., 0].size for x in (draws, prior)
        )
        if posterior.method == PRIOR:
            axes.stairs(ours, edges, fill=True, alpha=0.6, label="prior")
        else:
            axes.stairs(ours, edges, fill=True, alpha=0.6, label="posterior")
            axes.stairs(theirs, edges, color=style.DATA, label="prior")
        axes.set(yticks=[])
        axes.set_title(table.index[index], fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(style.tick_label)
    return style.with_legend(figure)


@style.styled
def _plot_traces(posterior: Posterior) -> Figure:
    """The chains of the three values that mix worst."""
    table, draws = posterior.to_frame(), flat_draws(posterior.samples)
    worst = np.argsort(table["ess_bulk"].fillna(0).to_numpy())[:3]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, all_axes = style.panels(len(worst), height=2)
    for axes, index in zip(all_axes, worst, strict=True):
        axes.plot(steps, draws[:8, steps, index].T, lw=0.6, alpha=0.8)
        axes.set(title=table.index[index], xlabel="draw")
    return figure


def _series(posterior: Posterior) -> list[tuple[str, str | None]]:
    """Each target's name, with each of its groups."""
    return [
        (str(name), group)
        for name, observed in posterior._groups["observed_data"].items()
        for group in dict.fromkeys(np.ravel(observed.coords.get(group_coordinate(str(name)), None)))
    ]


def _points(posterior: Posterior, part: str, name: str, group: str | None) -> Any:
    points = posterior._groups[part][name]
    return (
        points
        if group is None
        else points[..., points[group_coordinate(str(name))].to_numpy() == group]
    )


def _replicas(
    axes: Axes, posterior: Posterior, part: str, name: str, group: str | None, *, log: bool
) -> None:
    observed, replicas = (_points(posterior, x, name, group) for x in ("observed_data", part))
    dates = observed[f"{name} date"].to_numpy()
    levels = quantiles_of(replicas, [*QUANTILES.values()])
    _fan(axes, dates, dict(zip(QUANTILES, levels, strict=True)), "predictive")
    style.draw_data(axes, dates, observed)
    time_axis(axes, dates, "time")
    axes.set_title(style.title(name) + (f": {group}" if group else ""))
    if log and observed.min() >= 0 and observed.any():
        style.log_axis(axes, float(observed[observed > 0].min()) / 3)


def _fan(axes: Axes, dates: np.ndarray, levels: dict[str, np.ndarray], kind: str) -> None:
    for share, lower, upper, alpha in (("90%", "q05", "q95", 0.18), ("50%", "q25", "q75", 0.3)):
        band = axes.fill_between(dates, levels[lower], levels[upper], color="C0", lw=0)
        band.set(alpha=alpha, label=f"{share} {kind}")
