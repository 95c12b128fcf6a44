"""Where the ready-made studies, the registry of sources and the cache are found."""

import os
from pathlib import Path
from typing import Literal

import platformdirs

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(folder: Literal["calibration", "data"]) -> Path:
    """A folder that lies inside an installed wheel, and beside the package in a checkout."""
    installed = _PACKAGE / "_bundled" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder


def cache_directory() -> Path:
    """Where downloads and compiled programs are kept."""
    return Path(os.environ.get("EPIJAX_CACHE_DIR") or platformdirs.user_cache_path("epijax"))
