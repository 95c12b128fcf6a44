"""Result folders that the releases wrote, from synthetic data, open whole and can be repeated."""

import json
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epijax
from tests.release.records import FIRST, RELEASES, unpacked

STORED = FIRST / "results"
COMMANDS = {
    name: (release, command)
    for release in RELEASES
    for name, command in tomllib.loads((release / "results/commands.toml").read_text()).items()
}
"""By the folder's name, which begins with its verb."""
ROUNDING = {"simulate": 1e-9, "sweep": 1e-9, "fit": 1e-5, "optimise": 1e-4}
"""The verbs whose numbers are kept, and to what share. A search ends anywhere within its tolerance.
The others draw at random or may improve their method, so they keep their layout."""
UNPROMISED = {"versions", "warnings", "notes", "files", "starts", "starts_agreeing", "optima"}
"""Entries of a summary that stay, but whose values tell how a result was reached."""
LABELS = {"output", "parameter", "series", "target", "location", "type", "quantile", "day", "date"}
LABELS |= {"forecast_date", "target_end_date", "horizon", "place"}
"""Columns that say what a row is about."""


@pytest.fixture
def stored(tmp_path):
    return lambda name: unpacked(COMMANDS[name][0], name, tmp_path)


def tables_in(folder):
    """Read without epijax."""
    tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    return tables | {path.stem: pd.read_parquet(path) for path in folder.glob("*.parquet")}


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"))


def table_breaks(now, then, rounding):
    """Every column is kept. With no `rounding`, the values of `LABELS` alone are compared."""
    for name, table in then.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for column, old in table.items():
            if column not in now[name]:
                yield f"{name}: {column} is gone"
            elif rounding is None:
                if column in LABELS and name != "trajectory" and set(old) - set(now[name][column]):
                    yield f"{name}: {column} has lost rows"
            elif not _same_column(now[name][column], old, rounding):
                yield f"{name}: {column} has changed"


def _same_column(new, old, rounding):
    if old.dtype.kind != "f" or len(new) != len(old):
        return list(new.dropna().astype(str)) == list(old.dropna().astype(str))
    allowed = rounding * (old.abs() + 1e-2 * old.abs().max()) + 1e-14
    return bool((((new - old).abs() <= allowed) | (new.isna() & old.isna())).all())


def summary_breaks(now, then, rounding, path="summary"):
    """Every key is kept, at any depth. With no `rounding`, values are not compared."""
    if isinstance(then, dict):
        for key, old in then.items():
            if not isinstance(now, dict) or key not in now:
                yield f"{path}.{key} is gone"
            elif key not in UNPROMISED and key != "study":
                yield from summary_breaks(now[key], old, rounding, f"{path}.{key}")
    elif isinstance(then, list):
        if not isinstance(now, list) or (rounding is not None and len(now) != len(then)):
            yield f"{path} has changed"
        else:
            for number, (new, old) in enumerate(zip(now, then, strict=False)):
                yield from summary_breaks(new, old, rounding, f"{path}[{number}]")
    elif rounding is not None:
        expected = pytest.approx(then, rel=rounding, abs=1e-9) if isinstance(then, float) else then
        if now != expected:
            yield f"{path} was {then}, and is {now}"


def folder_breaks(now, then, rounding):
    new, old = summary_in(now), summary_in(then)
    return [
        *(f"{name} is not listed" for name in old["files"] if name not in new["files"]),
        *summary_breaks(new, old, rounding),
        *table_breaks(tables_in(now), tables_in(then), rounding),
    ]


@pytest.mark.parametrize("verb", COMMANDS)
def test_each_folder_opens_whole(verb, stored):
    folder = stored(verb)
    result = epijax.load_result(folder)
    assert result.summary == summary_in(folder)
    assert result.trajectory.equals(result.tables["trajectory"])
    opened = dict(result.tables) | ({"runs": result.runs()} if verb == "sweep" else {})
    assert not list(table_breaks(opened, tables_in(folder), rounding=1e-12))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "shape", "places"), [("sample", (2, 100, 1), 1), ("sample-together", (2, 100), 3)]
)
def test_the_posterior_opens_whole(stored, name, shape, places):
    result = epijax.load_result(stored(name))
    posterior = result.posterior()
    assert posterior.samples["mu"].shape == shape
    assert posterior.to_arviz().posterior["b"].shape[:2] == (2, 100)
    assert not posterior.converged and posterior.warnings
    assert np.size(posterior.draws(5)["b"]) == 5 * places
    opened = {"estimates": posterior.to_frame(), "checks": posterior.checks()}
    opened["bands"] = posterior.bands(["cases", "deceased"] if places > 1 else None)
    opened = {
        name: table.reset_index().rename(columns={"index": result.tables[name].columns[0]})
        if result.tables[name].columns[0] not in table
        else table
        for name, table in opened.items()
    }
    written = {name: result.tables[name] for name in opened}
    written["estimates"] = written["estimates"].drop(columns="prior")  # words for a reader
    assert not list(table_breaks(opened, written, rounding=1e-8))


def test_a_folder_gives_its_problem(stored):
    problem = epijax.load_problem(stored("fit"))
    assert list(map(str, problem.breaks)) == ["2020-03-23"]
    assert len(problem.data.series["infected"]) == 56


@pytest.mark.long
@pytest.mark.parametrize("name", COMMANDS)
def test_each_folder_can_be_repeated(name, stored, cli):
    folder, again, verb = stored(name), Path("again"), name.partition("-")[0]
    subject = shlex.split(COMMANDS[name][1]) if verb == "simulate" else [folder]
    run = cli(verb, *subject, "--out", again, "--quiet")
    assert run.code == (1 if verb == "sample" else 0), run.err
    assert not folder_breaks(again, folder, ROUNDING.get(verb))
    if verb == "sample":
        new, old = (tables_in(each)["estimates"].set_index("parameter") for each in (again, folder))
        new = new.loc[old.index]
        # Each run is worth about 100 draws, so its means have a standard error of 0.1 sd.
        assert ((new["mean"] - old["mean"]).abs() < 0.6 * old["sd"]).all()
        # A pool of three places has tails too heavy for so short a run to measure its sd.
        is_pool = old.index.str.endswith((" mean", " between places"))
        assert (new["sd"] / old["sd"])[~is_pool].between(0.6, 1.6).all()


class TestTheGuardItself:
    @pytest.mark.parametrize("rounding", [None, 1e-9])
    def test_it_misses_a_column_a_table_and_a_key(self, stored, rounding):
        folder = stored("fit")
        assert not folder_breaks(folder, STORED / "fit", rounding)
        path, summary = folder / "estimates.csv", summary_in(folder)
        pd.read_csv(path).drop(columns="lower").assign(new=1).to_csv(path, index=False)
        (folder / "correlations.csv").unlink()
        del summary["parameters"]["mu"]
        (folder / "summary.json").write_text(json.dumps(summary | {"new": 1}))
        assert sorted(folder_breaks(folder, STORED / "fit", rounding)) == [
            "correlations is gone",
            "estimates: lower is gone",
            "summary.parameters.mu is gone",
        ]

    def test_it_sees_a_changed_number(self):
        then, summary = tables_in(STORED / "fit"), summary_in(STORED / "fit")
        now = then | {"trajectory": then["trajectory"].eval("infected = infected * 1.0001")}
        assert list(table_breaks(now, then, 1e-5)) == ["trajectory: infected has changed"]
        assert list(summary_breaks(summary | {"loss": 0.10084}, summary, 1e-5))


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in COMMANDS if name.startswith("fit")])
def test_each_fit_is_simulated_as_it_was_fitted(name, stored, cli):
    folder = stored(name)
    then = {"trajectory": tables_in(folder)["trajectory"]}
    assert cli("simulate", folder, "--out", "out", "--quiet").code == 0
    assert not list(table_breaks(tables_in(Path("out")), then, rounding=1e-8))

    summary = folder / "summary.json"
    summary.write_text(summary.read_text("utf-8").replace("synthetic-towns", "lost"), "utf-8")
    assert cli("simulate", folder, "--out", "alone", "--quiet").code == 0
    assert not list(table_breaks(tables_in(Path("alone")), then, rounding=1e-8))
