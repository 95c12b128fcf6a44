"""Where the ready-made studies and the registry of sources are found."""

from pathlib import Path
from typing import Literal

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(folder: Literal["calibration", "data"]) -> Path:
    """A folder that lies inside an installed wheel, and beside the package in a checkout."""
    installed = _PACKAGE / "_bundled" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder
