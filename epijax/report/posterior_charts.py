"""The figures of a posterior."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from epijax.inference.sample.bands import QUANTILES
from epijax.inference.sample.posterior import Posterior
from epijax.report.style import DATA, date_axis, legend, panels, short, styled, title

_MOST_PANELS = 30
_TRACE_POINTS = 150


@styled
def plot_posterior(posterior: Posterior) -> Figure:
    """The posterior predictive check: the data among their replicas, and the model's own path."""
    groups = posterior._groups
    observed = groups["observed_data"]
    figure, all_axes = panels(2 * len(observed), columns=len(observed))
    for axes, name in zip(all_axes, 2 * list(observed), strict=True):
        _replicas(axes, posterior, "posterior_predictive", str(name))
        path = np.nanmedian(groups["posterior_expected"][name], axis=(0, 1))
        axes.plot(observed[f"{name} date"], path, color="C0", label="model, median")
    for axes, name in zip(all_axes[len(observed) :], observed, strict=True):
        _logarithmic(axes, observed[name].to_numpy())
    legend(figure)
    return figure


@styled
def plot_prior_check(posterior: Posterior) -> Figure:
    observed = posterior._groups["observed_data"]
    figure, all_axes = panels(len(observed))
    for axes, name in zip(all_axes, observed, strict=True):
        _replicas(axes, posterior, "prior_predictive", str(name))
        _logarithmic(axes, observed[name].to_numpy())
    legend(figure)
    return figure


@styled
def plot_bands(bands: pd.DataFrame, outputs: Sequence[str]) -> Figure:
    figure, all_axes = panels(len(outputs), height=2.3)
    for axes, name in zip(all_axes, outputs, strict=True):
        rows = bands[bands["output"] == name]
        levels = rows[list(QUANTILES)].to_numpy().T * (100 if name.endswith("_deviation") else 1)
        _fan(axes, rows["date"].to_numpy(), levels, "credible")
        axes.plot(rows["date"], levels[2], lw=1, label="median")
        axes.set_title(title(name))
    legend(figure)
    return figure


@styled
def plot_marginals(posterior: Posterior) -> Figure:
    """Each value's histogram, with its prior's over the same range."""
    table, draws = posterior.to_frame(), np.dstack(list(posterior.samples.values()))
    prior = np.dstack([posterior._groups["prior"][name] for name in posterior.samples])
    shown = np.unique(np.linspace(0, len(table) - 1, _MOST_PANELS).astype(int))
    figure, all_axes = panels(len(shown), columns=5, height=1.4)
    for axes, index in zip(all_axes, shown, strict=True):
        edges = np.histogram_bin_edges(
            draws[..., index], 20, tuple(np.quantile(draws[..., index], [0.002, 0.998]))
        )
        ours, theirs = (
            np.histogram(x[..., index], edges)[0] / x[..., 0].size for x in (draws, prior)
        )
        axes.stairs(ours, edges, fill=True, alpha=0.6, label="posterior")
        axes.stairs(theirs, edges, color=DATA, label="prior")
        axes.set(yticks=[])
        axes.set_title(table.index[index], fontsize=9)
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    legend(figure)
    return figure


@styled
def plot_traces(posterior: Posterior) -> Figure:
    """The chains of the three values that mix worst."""
    table, draws = posterior.to_frame(), np.dstack(list(posterior.samples.values()))
    worst = np.argsort(table["ess_bulk"].fillna(0).to_numpy())[:3]
    steps = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    figure, all_axes = panels(len(worst), height=2)
    for axes, index in zip(all_axes, worst, strict=True):
        axes.plot(steps, draws[:8, steps, index].T, lw=0.6, alpha=0.8)
        axes.set(title=table.index[index], xlabel="draw")
    return figure


def _replicas(axes: Axes, posterior: Posterior, group: str, name: str) -> None:
    observed = posterior._groups["observed_data"][name]
    dates = observed[f"{name} date"].to_numpy()
    levels = np.nanquantile(posterior._groups[group][name], [*QUANTILES.values()], axis=(0, 1))
    _fan(axes, dates, levels, "predictive")
    size = np.clip(200 / len(dates), 1.3, 3.5)
    axes.plot(dates, observed, "o", color=DATA, ms=size, mew=0, label="data", zorder=3)
    axes.set_title(title(name))


def _fan(axes: Axes, dates: np.ndarray, levels: np.ndarray, kind: str) -> None:
    for label, lower, upper, alpha in (("90%", 0, 4, 0.18), ("50%", 1, 3, 0.3)):
        look = {"color": "C0", "alpha": alpha, "lw": 0, "label": f"{label} {kind}"}
        axes.fill_between(dates, levels[lower], levels[upper], **look)  # type: ignore[arg-type]
    date_axis(axes)


def _logarithmic(axes: Axes, observed: np.ndarray) -> None:
    if observed.min() < 0 or not observed.any():
        return
    axes.set_yscale("log")
    axes.set_ylim(bottom=observed[observed > 0].min() / 3)
    axes.yaxis.set_major_locator(LogLocator(numticks=6))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_title(f"{axes.get_title('left')}, logarithmic")
