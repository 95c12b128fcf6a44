"""Result folders: written atomically, never over anyone else's files, and read back."""

import contextlib
import datetime as dt
import json
import math
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.runtime.errors import EpijaxError, InputError
from epijax.runtime.fingerprints import digest

FORMAT = 1
SUMMARY, REPORT = "summary.json", "report.html"
RUNS, POSTERIOR = "runs.parquet", "posterior.nc"
MAX_NESTING = 50
"""Of lists and tables in a study or a summary. Far more would exhaust Python's stack."""
_WORKSPACE = ".unfinished"
_LABELS = ("place", "location", "group")  # in results that do not list their columns of text
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{folder} is not a result folder: it has no {SUMMARY}.") from None
    except RecursionError:
        raise too_deep(path) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Run the command again.") from None
    check_nesting(summary, path)
    if not (
        isinstance(summary, dict)
        and isinstance(summary.get("format"), int)
        and isinstance(summary.get("files"), list)
    ):
        raise InputError(f"{path} was not written by epijax.")
    if summary["format"] > FORMAT:
        raise InputError(f"{path} has format {summary['format']}. Upgrade epijax to open it.")
    return summary


def check_nesting(content: Any, path: Path) -> None:
    level = [content]
    for _ in range(MAX_NESTING):
        containers = (
            x.values() if isinstance(x, dict) else x for x in level if isinstance(x, dict | list)
        )
        level = [item for each in containers for item in each]
    if level:
        raise too_deep(path)


def too_deep(path: Path) -> InputError:
    return InputError(
        f"{path} nests lists, tables or dotted keys {MAX_NESTING} or more deep, which nothing in "
        "epijax needs. Check that it is the right file."
    )


def check_folder(
    folder: Path, names: tuple[str, ...] = (SUMMARY, REPORT, "trajectory.csv")
) -> None:
    """Refuse a folder in which these files cannot be written, or belong to someone else."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, not a folder. Choose another --out.")
    own = _own_files(folder)
    for name in names:
        if name not in own and ((folder / name).exists() or (folder / name).is_symlink()):
            raise InputError(
                f"{folder / name} exists and is not part of an epijax result that can be "
                "replaced. Move it, or choose another --out."
            )
    try:
        _staging(existing).rmdir()
    except OSError as error:
        raise InputError(
            f"Cannot write in {existing} ({error.strerror}). Choose another --out."
        ) from None


def workspace(folder: Path, run: str = "") -> Path:
    """Where the long run of this name keeps its progress, until its result is written."""
    return folder / _WORKSPACE / run


def clear_workspace(own: Path) -> None:
    """With the folders that it alone was in."""
    shutil.rmtree(own, ignore_errors=True)
    with contextlib.suppress(OSError):
        own.parent.rmdir()
        own.parent.parent.rmdir()


def unfinished_in(folder: Path, but: Path | None) -> list[Path]:
    """The progress of other runs."""
    return sorted(each for each in workspace(folder).glob("*") if each != but)


def unclaimed(folder: Path, source: str, is_own: Callable[[Mapping[str, Any]], bool]) -> Path:
    """This default folder, or one beside it if it holds the result of another study."""
    parent, free = file_name(Path(source).parent.name), []
    for suffix in ["", *[f"-{parent}"] * bool(parent), f"-{digest(source)[:8]}"]:
        each = folder.with_name(folder.name + suffix)
        if not (each / SUMMARY).exists():
            free.append(each)
        elif is_own(read_summary(each)):
            return each
    return free[0] if free else folder.with_name(f"{folder.name}-{uuid.uuid4().hex[:8]}")


def write_result(
    folder: Path,
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    report: str,
    attachments: Mapping[str, Path],
    figures: Mapping[str, bytes] | None = None,
) -> dict[str, Any]:
    """Write everything aside, then move it in, the summary last. Returns the summary as stored.

    If it cannot all be moved in, the old result stays whole and the new one is kept beside it.
    """
    figures = figures or {}
    names = (REPORT, *(f"{name}.csv" for name in tables), *figures, *attachments, SUMMARY)
    texts = {x: _text_columns(table) for x, table in tables.items() if f"{x}.svg" not in figures}
    stored = plain({"format": FORMAT, **summary, "text_columns": texts, "files": sorted(names)})
    check_folder(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    staging = _staging(folder if folder.is_dir() else folder.parent)
    with contextlib.ExitStack() as undo:
        undo.callback(shutil.rmtree, staging, ignore_errors=True)
        (staging / REPORT).write_text(report, "utf-8")
        (staging / SUMMARY).write_text(json.dumps(stored, indent=2) + "\n", "utf-8")
        for name, table in tables.items():
            _map_text(table, _as_text).to_csv(staging / f"{name}.csv", index=False)
        for name, image in figures.items():
            (staging / name).write_bytes(image)
        for name, path in attachments.items():
            shutil.move(path, staging / name)
            undo.callback(shutil.move, staging / name, path)
        undo.pop_all()
    try:
        check_folder(folder, names)
        if folder.is_dir():
            _replace_all(staging, folder, names)
        else:
            staging.rename(folder)
    except (OSError, InputError) as error:
        with contextlib.suppress(OSError):
            staging = staging.rename(staging.with_name(f"new-result-{staging.name[-8:]}"))
        raise InputError(
            f"The result cannot be moved into {folder}, whose files are as they were. "
            f"{_obstacle(error, folder)} The new result is kept, whole, in {staging}."
        ) from None
    shutil.rmtree(staging, ignore_errors=True)
    return stored


def _replace_all(staging: Path, folder: Path, names: tuple[str, ...]) -> None:
    """Exchange the old result's files for the new ones: all of them, or none."""
    stale, backup, done = _own_files(folder) - set(names), _staging(folder), []
    try:
        for name in (*stale, *names):
            if (folder / name).exists():
                _link_or_copy(folder / name, backup / name)
            if name in stale:
                (folder / name).unlink(missing_ok=True)
            else:
                (staging / name).replace(folder / name)
            done.append(name)
    except BaseException:
        _put_back(done, staging, folder, backup, stale)
        raise
    shutil.rmtree(backup, ignore_errors=True)


def _put_back(done: list[str], staging: Path, folder: Path, backup: Path, stale: set[str]) -> None:
    try:
        for name in reversed(done):
            if name not in stale:
                (folder / name).replace(staging / name)
            if (backup / name).exists():
                (backup / name).replace(folder / name)
    except OSError as error:
        raise EpijaxError(
            f"{folder} holds parts of two results, and cannot be put back ({error}). The old one's "
            f"other files are in {backup}, and the new one's in {staging}."
        ) from None
    shutil.rmtree(backup, ignore_errors=True)


def _link_or_copy(file: Path, twin: Path) -> None:
    try:
        twin.hardlink_to(file)
    except OSError:  # some file systems have no links
        shutil.copy2(file, twin)


def _obstacle(error: OSError | InputError, folder: Path) -> str:
    if isinstance(error, InputError):
        return str(error)
    file, reason = Path(error.filename or folder).name, error.strerror or error
    return f"{file} cannot be replaced ({reason}). Close any program that has it open."


def file_name(label: str) -> str:
    """A label as part of a file's name."""
    return re.sub(r"[\W_]+", "-", re.split(r"[/\\]", label.rstrip("/\\"))[-1]).strip("-")


def plain(value: Any) -> Any:
    """A value as strict JSON, in which whatever is not finite is null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, dt.date | Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _staging(parent: Path) -> Path:
    staging = parent / f".epijax-{uuid.uuid4().hex}"
    staging.mkdir()
    return staging


def _own_files(folder: Path) -> set[str]:
    try:
        return set(listed(read_summary(folder)))
    except InputError:
        return set()


def listed(summary: Mapping[str, Any]) -> list[str]:
    """The summary's files, leaving out any name that would lead out of the folder."""
    return [name for name in summary["files"] if isinstance(name, str) and Path(name).name == name]


def read_table(path: Path, texts: Collection[str] | None = None) -> pd.DataFrame:
    """The columns named in `texts` stay text, even if they hold codes like 01001."""
    import pyarrow as pa
    from pyarrow import csv

    kinds = dict.fromkeys(map(_as_text, _LABELS if texts is None else texts), pa.string())
    options = csv.ConvertOptions(column_types=kinds, null_values=[""], strings_can_be_null=True)
    try:
        # This reader gives every float back exactly.
        read = csv.read_csv(path, None, csv.ParseOptions(newlines_in_values=True), options)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Run the command again.") from None
    fields = [x.with_type(pa.float64()) if pa.types.is_null(x.type) else x for x in read.schema]
    table = read.cast(pa.schema(fields)).to_pandas()
    if "date" in table:
        table["date"] = pd.to_datetime(table["date"])
    return _map_text(table, _from_text)


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [str(name) for name, x in table.items() if pd.api.types.infer_dtype(x) == "string"]


def _map_text(table: pd.DataFrame, function: Any) -> pd.DataFrame:
    texts = [name for name in table if table[name].dtype.kind in "OU"]
    return table.assign(**{name: table[name].map(function) for name in texts}).rename(
        columns=function
    )


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _from_text(value: Any) -> Any:
    return value.removeprefix("'") if isinstance(value, str) and _FORMULA.match(value) else value
