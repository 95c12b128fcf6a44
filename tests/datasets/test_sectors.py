"""A user's own economy, as three tables."""

import numpy as np
import pandas as pd
import pytest

from epijax.datasets.published.sectors import AGES, load_sectors
from epijax.models import Daedalus
from epijax.models.daedalus.synthetic import synthetic_economy
from epijax.runtime.errors import InputError
from epijax.studies.study import load_study

ECONOMY = synthetic_economy(5)


@pytest.fixture
def folder(tmp_path):
    own, names, output = ECONOMY._asdict(), list(ECONOMY.names), 2 * ECONOMY.value_added
    by_sector = "workers value_added lockdown_level home_working colleagues customers travel"
    sectors = {"sector": names, "role": ["leisure", "school", "essential", "", ""]}
    tables = {
        "sectors": pd.DataFrame(
            sectors | {x: own[x] for x in by_sector.split()} | {"output": output}
        ),
        "flows": pd.DataFrame(ECONOMY.net_use + np.diag(output), columns=names).assign(
            sector=names
        )[::-1],
        "ages": pd.DataFrame(ECONOMY.community, columns=AGES).assign(
            age=AGES,
            **{x: own[x] for x in ("others", "leisure", "school", "hospitalised", "fatality")},
        ),
    }
    (tmp_path / "mine").mkdir()
    for name, table in tables.items():
        table.to_csv(tmp_path / f"mine/{name}.csv", index=False)
    return tmp_path / "mine"


def test_the_tables_are_read_in_any_order_of_rows(folder):
    mine, made = Daedalus().set(tables=str(folder)), Daedalus().set(tables="synthetic:5")
    assert mine.axes == made.axes and mine.school_sectors == ("education",)
    for name in ("beta", "net_use", "community", "workers", "least_open"):
        np.testing.assert_allclose(getattr(mine, name), getattr(made, name), rtol=1e-9)


def test_a_study_finds_the_folder_beside_it(folder):
    study = folder.parent / "study.toml"
    study.write_text('extends = "daedalus-policy"\nmodel.set.tables = "mine"\n')
    assert load_study(study).model.set["tables"] == str(folder)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("sectors", "essential", "vital", "Unknown role 'vital'"),
        ("sectors", "workers", "staff", "the column 'workers'"),
        ("sectors", "sector_5", "total", "Remove any totals"),
        ("sectors", ",0.2,", ",20,", "must be a number from 0 to 2"),
        ("flows", ",sector_5\n", ",sector_6\n", "Unknown row 'sector_6'"),
        ("ages", ",65+,1", ",70+,1", "Unknown row '70"),
    ],
)
def test_a_fault_is_named_with_its_file(folder, file, old, new, message):
    path = folder / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message) as error:
        load_sectors(folder)
    assert path.name in str(error.value)
