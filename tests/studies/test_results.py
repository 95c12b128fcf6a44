import errno
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.report.document import Report, ReportTable
from epijax.studies.folders import write_result

TABLE = pd.DataFrame({"day": [1, 2], "infected": [0.1 + 0.2, -1e-300], "place": ["=1+1", "'@x"]})


def write(folder, tables=None, **summary):
    return write_result(folder, summary, tables or {"trajectory": TABLE}, "<html>", {})


def test_a_result_loads_back_exactly(tmp_path):
    stored = write(tmp_path / "a" / "b", loss=np.float64(0.1), errors=np.array([1, np.nan]))
    result = epijax.load_result(tmp_path / "a" / "b")
    assert result.summary == stored
    assert (stored["format"], stored["errors"]) == (1, [1, None])
    pd.testing.assert_frame_equal(result.trajectory, TABLE, check_exact=True)


def test_text_cannot_become_a_formula_or_markup(tmp_path):
    write(tmp_path)
    assert ",'=1+1" in (tmp_path / "trajectory.csv").read_text()
    hostile = "<script>alert(1)</script>"
    table = ReportTable(hostile, pd.DataFrame({hostile: [hostile]}), hostile)
    assert "<script>" not in Report(hostile, hostile, [table], [hostile], [hostile]).to_html(
        [hostile]
    )


def test_a_rerun_replaces_its_own_files_and_no_others(tmp_path):
    write(tmp_path, {"trajectory": TABLE, "old": TABLE})
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, loss=2)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"notes.txt", "report.html", "summary.json", "trajectory.csv"}
    assert epijax.load_result(tmp_path).summary["loss"] == 2


@pytest.mark.parametrize("name", ["summary.json", "trajectory.csv", "report.html"])
def test_a_foreign_file_of_the_same_name_is_kept(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(epijax.InputError, match="another --out"):
        write(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_failed_write_leaves_things_as_they_were(tmp_path):
    write(tmp_path / "old", loss=1)
    before = sorted(tmp_path.rglob("*"))
    for folder in ("old", "new"):
        with pytest.raises(FileNotFoundError):
            write_result(
                tmp_path / folder, {"loss": 2}, {"trajectory": TABLE}, "", {"x": tmp_path / "gone"}
            )
    assert sorted(tmp_path.rglob("*")) == before
    assert epijax.load_result(tmp_path / "old").summary["loss"] == 1


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def hold_open(monkeypatch, file):
    """As on Windows, the file can be neither replaced, moved nor removed."""

    def guarded(function):
        def call(*paths, **options):
            if file in map(Path, paths):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize(
    "held", ["report.html", "trajectory.csv", "old.csv", "runs.parquet", "summary.json"]
)
def test_a_file_held_open_loses_neither_result(tmp_path, monkeypatch, held, links):
    out = tmp_path / "out"

    def write_runs(loss, table):
        files = {name: tmp_path / name for name in ("runs.parquet", "posterior.nc")}
        for file in files.values():
            file.write_text(str(loss))
        tables = {"trajectory": TABLE.assign(day=loss), table: TABLE}
        return write_result(out, {"loss": loss}, tables, str(loss), files)

    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    write_runs(1, "old")
    before = contents(out)
    with monkeypatch.context() as patch:
        hold_open(patch, out / held)
        if not links:
            patch.setattr(os, "link", no_links)
        with pytest.raises(epijax.InputError, match=f"{held} cannot be replaced") as raised:
            write_runs(2, "new")
    assert contents(out) == before
    (kept,) = [path for path in out.iterdir() if path.is_dir()]
    assert str(kept) in str(raised.value)
    result = epijax.load_result(kept)
    assert (result.summary["loss"], result.trajectory["day"][0]) == (2, 2)
    assert sorted(contents(kept)) == result.summary["files"]
    assert contents(kept)["runs.parquet"] == contents(kept)["posterior.nc"] == b"2"
    write_runs(2, "new")
    assert contents(out) == contents(kept)


def test_a_foreign_file_that_is_found_late_does_not_cost_the_result(tmp_path):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(epijax.InputError, match=r"estimates\.csv exists .* is kept"):
        write(tmp_path, {"trajectory": TABLE, "estimates": TABLE}, loss=2)
    assert contents(tmp_path) == {"estimates.csv": b"mine"}
    assert epijax.load_result(*tmp_path.glob("new-result-*")).summary["loss"] == 2


@pytest.mark.parametrize("depth", [60, 900, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_a_deeply_nested_summary_is_bad_input(tmp_path, depth, opening, closing):
    nested = opening * depth + "1" + closing * depth
    (tmp_path / "summary.json").write_text(f'{{"format": 1, "files": [], "study": {nested}}}')
    for read in (epijax.load_result, epijax.load_problem):
        with pytest.raises(epijax.InputError, match=r"summary\.json nests"):
            read(tmp_path)


def test_a_summary_cannot_claim_files_outside_its_folder(tmp_path):
    (tmp_path / "precious.txt").write_text("mine")
    stored = write(tmp_path / "out")
    stored["files"].append("../precious.txt")
    (tmp_path / "out" / "summary.json").write_text(json.dumps(stored))
    write(tmp_path / "out")
    assert (tmp_path / "precious.txt").exists()


def test_format_1_keeps_opening(tmp_path):
    summary = '{"format": 1, "verb": "fit", "loss": 0.5, "files": ["trajectory.csv"]}'
    (tmp_path / "summary.json").write_text(summary)
    (tmp_path / "trajectory.csv").write_text("day,date,infected\n1,2020-02-24,221.0\n")
    result = epijax.load_result(tmp_path)
    assert result.summary["loss"] == 0.5
    assert result.trajectory.iloc[0].tolist() == [1, pd.Timestamp("2020-02-24"), 221]


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "summary.json").write_text('{"format": 2, "files": []}')
    with pytest.raises(epijax.InputError, match="Upgrade"):
        epijax.load_result(tmp_path)
