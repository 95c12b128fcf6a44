"""Differentiable epidemic-economic models. The public names are listed in `__init__.pyi`."""

import lazy_loader

from epijax.runtime import setup

setup.configure()

# Names load on first use, so that a fit does not wait for NumPyro or Dask to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
