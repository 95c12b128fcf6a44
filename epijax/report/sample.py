"""The charts, tables and page of a posterior."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.inference.sample.bands import QUANTILES
from epijax.inference.sample.posterior import Posterior
from epijax.model.trajectory import ECONOMIC
from epijax.report import style
from epijax.report.document import MOST_ROWS, Block, Chart, Report, Table, with_place
from epijax.report.paths import economic_outputs, path_panels, shown

_MOST_PANELS = 30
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
    subject: str, posterior: Posterior, bands: pd.DataFrame, warnings: Sequence[str]
) -> Report:
    problem = posterior.problem
    return Report(
        title=with_place(subject, problem.data.place),
        lead=_lead(posterior),
        blocks=list(_blocks(posterior, bands)),
        warnings=[*posterior.warnings, *warnings],
        notes=[*problem.data.notes, *problem.notes],
    )


def _lead(posterior: Posterior) -> str:
    table, data = posterior.to_frame(), posterior.problem.data
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    window = f"on the data from {data.start} to {data.end}"
    if posterior.method != "nuts":
        name = posterior.method.replace("laplace", "Laplace")
        return f"{draws:,} draws of the {name} approximation, {window}."
    return (
        f"{'Converged' if posterior.converged else 'Not converged'}: {chains} chain(s) of "
        f"{draws:,} NUTS draws {window}. R-hat is at most {table['r_hat'].max():.4f} and bulk ESS "
        f"at least {table['ess_bulk'].min():,.0f}, with {posterior.divergences} divergences."
    )


def _blocks(posterior: Posterior, bands: pd.DataFrame) -> Iterator[Block]:
    caption = "The bands hold data replicated with the error model. The real ones should fit in."
    yield Chart("Posterior predictive check", plot_posterior(posterior), caption)
    table = posterior.to_frame().round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0})
    estimates = table.drop(columns=["prior", "mean"]).rename(columns=_HEADINGS).reset_index()
    yield Table("Posterior", estimates, headline=len(table) <= MOST_ROWS)
    checks = posterior.checks().round(2).rename(columns=_HEADINGS).reset_index()
    yield Table("Predictive checks", checks, headline=True)
    for part, outputs in _banded(posterior, set(bands["output"])).items():
        if outputs:
            caption = "Uncertainty in the sampled parameters alone: the model is taken as given."
            yield Chart(f"Credible bands of the {part}", _plot_bands(bands, outputs), caption)
    yield Chart("Posterior against prior", _plot_marginals(posterior))
    yield Table("Priors", table[["prior"]].reset_index(), "Each is cut off at the value's bounds.")
    caption = "Data replicated from the priors alone. Weak priors give wide bands."
    yield Chart("Prior predictive check", _plot_prior_check(posterior), caption)
    if posterior.method == "nuts":
        yield Chart("The slowest chains", _plot_traces(posterior))


def _banded(posterior: Posterior, present: set[str]) -> dict[str, list[str]]:
    scored = [each.output for each in posterior.problem.targets if each.output not in ECONOMIC]
    epidemic = [*scored, "infected", "deceased", "reproduction_number"]
    return {
        "epidemic": [name for name in epidemic if name in present],
        "economy": economic_outputs(present - {"capital"})[:6],
    }


@style.styled
def plot_posterior(posterior: Posterior) -> Figure:
    """The posterior predictive check: the data among their replicas, and the model's own path."""
    groups = posterior._groups
    observed = groups["observed_data"]
    figure, all_axes = style.panels(2 * len(observed), columns=len(observed))
    for axes, (log, name) in zip(all_axes, itertools.product((False, True), observed), strict=True):
        _replicas(axes, posterior, "posterior_predictive", str(name), log=log)
        path = np.nanmedian(groups["posterior_expected"][name], axis=(0, 1))
        axes.plot(observed[f"{name} date"], path, color="C0", label="model, median")
    return style.with_legend(figure)


@style.styled
def _plot_prior_check(posterior: Posterior) -> Figure:
    observed = posterior._groups["observed_data"]
    figure, all_axes = style.panels(len(observed))
    for axes, name in zip(all_axes, observed, strict=True):
        _replicas(axes, posterior, "prior_predictive", str(name), log=True)
    return style.with_legend(figure)


@style.styled
def _plot_bands(bands: pd.DataFrame, outputs: Sequence[str]) -> Figure:
    figure, by_name = path_panels(outputs, dated=True)
    for name, axes in by_name.items():
        rows = bands[bands["output"] == name]
        levels = dict(zip(QUANTILES, shown(name, rows[list(QUANTILES)]).T, strict=True))
        _fan(axes, rows["date"].to_numpy(), levels, "credible")
        axes.plot(rows["date"], levels["median"], lw=1, label="median")
    return style.with_legend(figure)


@style.styled
def _plot_marginals(posterior: Posterior) -> Figure:
    """Each value's histogram, with its prior's over the same range."""
    table, draws = posterior.to_frame(), np.dstack(list(posterior.samples.values()))
    prior = np.dstack([posterior._groups["prior"][name] for name in posterior.samples])
    drawn = np.unique(np.linspace(0, len(table) - 1, _MOST_PANELS).astype(int))
    figure, all_axes = style.panels(len(drawn), columns=5, height=1.4)
    for axes, index in zip(all_axes, drawn, strict=True):
        edges = np.histogram_bin_edges(
            draws[..., index], 20, tuple(np.quantile(draws[..., index], [0.002, 0.998]))
        )
        ours, theirs = (
            np.histogram(x[..., index], edges)[0] / x[..., 0].size for x in (draws, prior)
        )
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
    table, draws = posterior.to_frame(), np.dstack(list(posterior.samples.values()))
    worst = np.argsort(table["ess_bulk"].fillna(0).to_numpy())[:3]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, all_axes = style.panels(len(worst), height=2)
    for axes, index in zip(all_axes, worst, strict=True):
        axes.plot(steps, draws[:8, steps, index].T, lw=0.6, alpha=0.8)
        axes.set(title=table.index[index], xlabel="draw")
    return figure


def _replicas(axes: Axes, posterior: Posterior, group: str, name: str, *, log: bool) -> None:
    observed = posterior._groups["observed_data"][name]
    dates = observed[f"{name} date"].to_numpy()
    levels = np.nanquantile(posterior._groups[group][name], [*QUANTILES.values()], axis=(0, 1))
    _fan(axes, dates, dict(zip(QUANTILES, levels, strict=True)), "predictive")
    style.draw_data(axes, dates, observed)
    axes.set_title(style.title(name))
    if log and observed.min() >= 0 and observed.any():
        style.log_axis(axes, float(observed[observed > 0].min()) / 3)


def _fan(axes: Axes, dates: np.ndarray, levels: dict[str, np.ndarray], kind: str) -> None:
    for share, lower, upper, alpha in (("90%", "q05", "q95", 0.18), ("50%", "q25", "q75", 0.3)):
        band = axes.fill_between(dates, levels[lower], levels[upper], color="C0", lw=0)
        band.set(alpha=alpha, label=f"{share} {kind}")
