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
from epijax.report import style
from epijax.report.bands import plot_bands, plot_groups
from epijax.report.course import course, course_blocks
from epijax.report.document import MOST_ROWS, Block, Chart, Report, ReportTable, with_place
from epijax.report.fit import estimate_table, scored_outputs, with_meaning
from epijax.report.fit_charts import group_panels, plot_heat_maps, time_axis
from epijax.report.paths import MOST_LINES, economic_outputs, shown
from epijax.report.places import MOST_PANELS, plot_forest, small_multiples

_MOST_MARGINALS = 30
_TRACE_POINTS = 150
_LEVELS = {"q05": "lower_90", "q95": "upper_90", "q25": "lower_50", "q75": "upper_50"}
_HEADINGS = {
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
    outlook: pd.DataFrame,
    panels: Sequence[str] = (),
) -> Report:
    """`whole` are the bands of the places' sum, if it has an economy. `outlook` has totals."""
    problem, is_prior = posterior.problem, posterior.method == PRIOR
    caption = "The bands hold data replicated with the error law. The real ones should fit in."
    kind = "Prior" if is_prior else "Posterior"
    if _has_many_groups(posterior):
        caption = "The data beside the model's median."
    blocks: list[Block] = [Chart(f"{kind} predictive check", _plot_check(posterior), caption)]
    blocks += course_blocks(outlook, scored_outputs(problem), panels)
    if len(table := _estimates(posterior)):
        title = "Shared values and pools" if problem.is_joint else kind
        blocks.append(ReportTable(title, table, "Estimates are medians.", len(table) <= MOST_ROWS))
    if (single := whole if problem.is_joint else bands) is not None and not panels:
        blocks += _economy_blocks(single)
    if problem.is_joint:
        blocks += _place_blocks(posterior, bands)
    return Report(
        title=subject if problem.is_joint else with_place(subject, problem.data.place),
        lead=_lead(posterior, outlook),
        blocks=blocks,
        warnings=[*posterior.warnings, *warnings],
        notes=problem.all_notes,
        diagnostics=list(_diagnostics(posterior)),
    )


def _lead(posterior: Posterior, outlook: pd.DataFrame) -> str:
    problem = posterior.problem
    of = f" of {len(problem.names)} places" * problem.is_joint
    finding = course(outlook, scored_outputs(problem), f"the model{of} has")
    if posterior.method == PRIOR:
        return f"These are the priors alone: the data are shown, but not fitted. {finding}".strip()
    finding = finding or f"The model was fitted to the data {problem.places[0].data.span}."
    doubt = "The sampling did not converge, so do not rely on these figures. "
    return doubt * (not posterior.converged) + finding


def _estimates(posterior: Posterior) -> pd.DataFrame:
    """Of the values that are no one place's."""
    quantiles = np.quantile(flat_draws(posterior.samples), [0.5, 0.025, 0.975], axis=(0, 1))
    rows = pd.DataFrame(quantiles.T, posterior.to_frame().index, ["estimate", "lower", "upper"])
    return estimate_table(posterior.problem, posterior.models[0], rows[~posterior.is_by_place])


def _economy_blocks(bands: pd.DataFrame) -> Iterator[Block]:
    names, present = _economic(bands), set(bands["output"])
    bands = bands.rename(columns=_LEVELS).assign(scenario="")
    caption = "The median, with the 50% and 90% intervals. The model is taken as given."
    if totals := [name for name in names if name in present]:
        yield Chart("Credible bands of the economy", plot_bands(bands, totals), caption)
    for name in [name for name in names if name not in present][:1]:
        if groups := plot_groups(bands, name):
            yield Chart("Credible bands of the economy, by group", groups)


def _economic(bands: pd.DataFrame) -> list[str]:
    present = {split_element(label)[0] for label in set(bands["output"])}
    return economic_outputs(present - {"capital"})[:6]


def _place_blocks(posterior: Posterior, bands: pd.DataFrame) -> Iterator[Block]:
    drawn = [*posterior.problem.objectives[0].outputs, *_economic(bands)[:1]]
    for output, rows in bands.groupby("output", sort=False):
        if split_element(str(output))[0] in drawn:
            caption = "The median, with the 90% band, before any share or delay of the reports."
            yield Chart(f"{style.title(str(output))}, by place", _plot_places(rows), caption)
    if posterior.is_by_place.any():
        caption = "Medians with 90% intervals. The grey line and band are those of a pool's mean."
        yield Chart("The places compared", plot_posterior(posterior), caption)


def _diagnostics(posterior: Posterior) -> Iterator[Block]:
    table, is_prior = posterior.to_frame(), posterior.method == PRIOR
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    method = {"nuts": "NUTS", "laplace": "Laplace"}.get(posterior.method, posterior.method)
    facts: dict[str, Any] = {"method": method, "chains": chains, "draws each": draws}
    if is_nuts := posterior.method == "nuts":
        facts |= {"converged": posterior.converged, "largest R-hat": f"{table['r_hat'].max():.4f}"}
        facts |= {"least bulk ESS": np.round(table["ess_bulk"].min())}
        facts |= {"divergences": posterior.divergences}
    yield ReportTable("The draws", pd.DataFrame([facts]), headline=True)
    checks = posterior.checks().drop(columns=["prior_within_90", "autocorrelation"] * is_prior)
    checks = checks.round(2).rename(columns=_HEADINGS).reset_index()
    yield ReportTable("Predictive checks", checks, headline=len(checks) <= MOST_ROWS)
    title = "Each value's prior" if is_prior else "Posterior against prior"
    yield Chart(title, _plot_marginals(posterior))
    if len(common := table[~posterior.is_by_place]):
        common = common.filter(["prior", *_HEADINGS]).round(
            {"r_hat": 3, "ess_bulk": 0, "ess_tail": 0}
        )
        yield ReportTable(
            "Priors and mixing" if is_nuts else "Priors",
            common.rename(columns=_HEADINGS).reset_index(),
            "Each prior is cut off at the value's bounds.",
        )
    if not is_prior and not _has_many_groups(posterior):
        caption = "Data replicated from the priors alone. Weak priors give wide bands."
        yield Chart("Prior predictive check", _plot_prior_check(posterior), caption)
    if is_nuts:
        yield Chart("The slowest chains", _plot_traces(posterior))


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
        title = with_meaning(posterior.models[0], name + "[0]" * (draws.ndim > 2))
        panels[title] = quantiles.set_axis(["estimate", "lower", "upper"], axis=1)
    if not panels:
        return _plot_check(posterior)
    return plot_forest(dict([*panels.items()][:MOST_PANELS]), names)


@style.styled
def _plot_places(rows: pd.DataFrame) -> Figure:
    figure, by_place = small_multiples(
        list(rows[PLACE].unique()),
        dated="date" in rows,
        unit=rows.columns[2],
        what=style.title(rows["output"].iloc[0]),
    )
    for name, axes in by_place.items():
        own = rows[rows[PLACE] == name]
        times = own["date"] if "date" in own else own.iloc[:, 2]
        lower, median, upper = shown(own["output"].iloc[0], own[["q05", "median", "q95"]]).T
        axes.fill_between(times, lower, upper, alpha=0.25, lw=0, gid="90% interval")
        axes.plot(times, median, lw=1.2, gid="median")
    return figure


@style.styled
def _plot_check(posterior: Posterior) -> Figure:
    """The posterior predictive check: the data among their replicas, and the model's own path."""
    series = _series(posterior)
    if _has_many_groups(posterior):
        return plot_heat_maps(_reports(posterior), _time_unit(posterior))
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
def _plot_marginals(posterior: Posterior) -> Figure:
    """Each value's histogram, with its prior's over the same range."""
    table, draws = posterior.to_frame(), flat_draws(posterior.samples)
    prior = flat_draws({name: posterior._groups["prior"][name] for name in posterior.samples})
    rows = np.flatnonzero(~posterior.is_by_place | posterior.is_by_place.all())
    drawn = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_MARGINALS).astype(int))]
    figure, all_axes = style.panels(len(drawn), columns=5, height=1.7)
    is_prior = posterior.method == PRIOR
    tail = 0.03 if is_prior else 0.002  # a weak prior's would hide the rest
    for axes, index in zip(all_axes, drawn, strict=True):
        edges = np.histogram_bin_edges(
            draws[..., index], 20, tuple(np.quantile(draws[..., index], [tail, 1 - tail]))
        )
        ours, theirs = (
            np.histogram(x[..., index], edges)[0] / x[..., 0].size for x in (draws, prior)
        )
        middles, kind = (edges[1:] + edges[:-1]) / 2, "prior" if is_prior else "posterior"
        axes.fill_between(middles, ours, step="mid", alpha=0.6, lw=0, label=kind)
        if not is_prior:
            axes.step(middles, theirs, where="mid", color=style.DATA, lw=1, label="prior")
        axes.set(yticks=[])
        axes.set_title(with_meaning(posterior.models[0], table.index[index]), fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(style.tick_label)
    figure.supylabel("share of the draws", fontsize=9)
    return style.with_legend(figure)


@style.styled
def _plot_traces(posterior: Posterior) -> Figure:
    """The chains of the three values that mix worst."""
    table, draws = posterior.to_frame(), flat_draws(posterior.samples)
    worst = np.argsort(table["ess_bulk"].fillna(0).to_numpy())[:3]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, all_axes = style.panels(len(worst), height=2)
    for axes, index in zip(all_axes, worst, strict=True):
        for number, chain in enumerate(draws[:8, steps, index], start=1):
            axes.plot(steps, chain, lw=0.6, alpha=0.8, gid=f"chain {number}")
        axes.set(title=with_meaning(posterior.models[0], table.index[index]), xlabel="draw")
    return figure


def _series(posterior: Posterior) -> list[tuple[str, str | None]]:
    """Each target's name, with each of its groups."""
    return [
        (str(name), group)
        for name, observed in posterior._groups["observed_data"].items()
        for group in dict.fromkeys(np.ravel(observed.coords.get(group_coordinate(str(name)), None)))
    ]


def _has_many_groups(posterior: Posterior) -> bool:
    terms = posterior.problem.places[0].objective.terms
    return not posterior.problem.is_joint and any(len(x.groups) > MOST_LINES for x in terms)


def _time_unit(posterior: Posterior) -> str:
    return posterior.problem.places[0].model.time_unit


def _reports(posterior: Posterior) -> pd.DataFrame:
    """As a fit's, with the median of the expected values."""
    frames = []
    for name, group in _series(posterior):
        data, means = (
            _points(posterior, x, name, group) for x in ("observed_data", "posterior_expected")
        )
        times = data[f"{name} date"].to_numpy()
        columns = {"date" if times.dtype.kind == "M" else "time": times, "observed": data}
        columns |= {"fitted": quantiles_of(means, [0.5])[0]}
        frames.append(pd.DataFrame({"target": name, "group": group or "", **columns}))
    return pd.concat(frames)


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
    _fan(axes, dates, dict(zip(QUANTILES, levels, strict=True)))
    style.draw_data(axes, dates, observed)
    time_axis(axes, dates, _time_unit(posterior))
    axes.set_title(style.title(name) + (f": {group}" if group else ""))
    if log and observed.min() >= 0 and observed.any():
        style.log_axis(axes, float(observed[observed > 0].min()) / 3)


def _fan(axes: Axes, dates: np.ndarray, levels: dict[str, np.ndarray]) -> None:
    for share, lower, upper, alpha in (("90%", "q05", "q95", 0.18), ("50%", "q25", "q75", 0.3)):
        band = axes.fill_between(dates, levels[lower], levels[upper], color="C0", lw=0)
        band.set(alpha=alpha, label=f"{share} predictive")
