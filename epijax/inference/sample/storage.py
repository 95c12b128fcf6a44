"""Draws in ArviZ's layout. The netCDF file is written by xarray, so ArviZ 0.23 and 1.x share it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epijax.inference.parameters.sites import Site
from epijax.inference.sample.diagnostics import import_arviz
from epijax.runtime.errors import InputError

Groups = dict[str, xr.Dataset]


def dataset(
    arrays: Mapping[str, np.ndarray], sites: Sequence[Site] = (), **attributes: Any
) -> xr.Dataset:
    """From arrays whose first axes are chain and draw. An axis used twice is `age` and `age_2`."""
    dims, variables, labels = {site.name: site.dims for site in sites}, {}, {}
    for name, values in arrays.items():
        names = ["chain", "draw"]
        for number, axis in enumerate(dims.get(name, ())):
            own = axis.name or f"{name}_dim_{number}"
            names.append(f"{own}_{number + 1}" if own in names else own)
            if axis.name:
                labels[names[-1]] = list(axis.labels)
        variables[name] = names, values
    data = xr.Dataset(variables, attrs=attributes)
    return data.assign_coords({name: np.arange(n) for name, n in data.sizes.items()} | labels)


def group_coordinate(target: str) -> str:
    """Where a target's points have their groups. On disk, such a name may hold no space."""
    return f"{target} group".replace(" ", "_")


def as_arviz(groups: Groups) -> Any:
    arviz = import_arviz()
    copies = {name: group.copy(deep=True) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)


def write_groups(groups: Groups, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def read_groups(path: Path) -> Groups:
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as netCDF ({error}). Sample again.") from None
    if "posterior" not in groups or groups["posterior"].attrs.get("made_by") != "epijax":
        raise InputError(f"{path} is not a posterior that epijax saved. Open it with ArviZ.")
    return groups
