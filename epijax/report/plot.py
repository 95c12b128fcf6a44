"""The main figure of any result."""

import functools

from matplotlib.figure import Figure

from epijax.inference.fit.profiles import Profile
from epijax.inference.fit.result import Fit
from epijax.inference.forecast.results import Forecast, Forecasts
from epijax.inference.forecast.scoring import Backtest, Backtests
from epijax.inference.sample.posterior import Posterior
from epijax.model.base import Model
from epijax.model.trajectory import Trajectory
from epijax.policy.frontier import Frontier
from epijax.policy.result import Policy
from epijax.projection.result import Projection
from epijax.report.backtest import plot_backtest, plot_backtests
from epijax.report.chance import plot_runs
from epijax.report.fit_charts import plot_fit, plot_profiles
from epijax.report.flows import plot_flows
from epijax.report.forecast import plot_forecast, plot_places
from epijax.report.optimise import plot_frontier, plot_policy
from epijax.report.paths import plot_paths
from epijax.report.project import plot_projection
from epijax.report.sample import plot_posterior
from epijax.report.sweep import plot_sweep
from epijax.runtime.errors import InputError
from epijax.sensitivity.result import Sweep


@functools.singledispatch
def plot(result: object) -> Figure:
    """Draw what a verb returned, a `FlowModel`'s diagram, or a dict of named trajectories."""
    raise InputError(f"plot takes the result of a verb, not {type(result).__name__}.")


plot.register(dict, plot_paths)
plot.register(Trajectory, lambda run: plot_runs(run) if run._runs else plot_paths({"": run}))
plot.register(Model, plot_flows)
plot.register(Fit, plot_fit)
plot.register(Forecast, plot_forecast)
plot.register(Forecasts, plot_places)
plot.register(Backtest, plot_backtest)
plot.register(Backtests, plot_backtests)
plot.register(Posterior, plot_posterior)
plot.register(Profile, lambda profile: plot_profiles([profile]))
plot.register(Projection, plot_projection)
plot.register(Policy, plot_policy)
plot.register(Frontier, plot_frontier)
plot.register(Sweep, plot_sweep)
