"""The main figure of any result."""

import functools

from matplotlib.figure import Figure

from epijax.calibrate.fit import Fit
from epijax.calibrate.profiles import Profile
from epijax.core.errors import InputError
from epijax.core.trajectory import Trajectory
from epijax.report.fit_charts import plot_fit, plot_profiles
from epijax.report.paths import plot_paths


@functools.singledispatch
def plot(result: object) -> Figure:
    """Draw what a verb returned, or compare a dict of named trajectories."""
    raise InputError(f"plot takes the result of a verb, not {type(result).__name__}.")


plot.register(dict, plot_paths)
plot.register(Trajectory, lambda run: plot_paths({"": run}))
plot.register(Fit, plot_fit)
plot.register(Profile, lambda profile: plot_profiles([profile]))
