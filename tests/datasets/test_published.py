"""The pinned files, against published figures and an independent reading with pandas."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from epijax.datasets import italy, load, places
from epijax.datasets.published import sources

pytestmark = pytest.mark.real_data


def test_italy_is_the_published_file_untouched():
    data = italy()
    path = sources.locate("icpd/dpc-covid19-ita-andamento-nazionale.csv").path
    frame = pd.read_csv(path)[:732]
    assert (data.start, data.days, data.population) == (dt.date(2020, 2, 24), 732, 59_641_488)
    np.testing.assert_array_equal(data.series["infected"], frame["totale_positivi"])
    np.testing.assert_array_equal(data.series["deceased"], frame["deceduti"])
    assert [data.series[name][0] for name in ("infected", "recovered", "deceased")] == [221, 1, 7]
    assert "deceased (2020-06-24)" in data.notes[-1]


def test_italys_indices():
    policy = italy().policy
    modified = policy["modified_stringency"]
    assert 100 * modified.values.max() == pytest.approx(88.33, abs=0.005)
    assert modified.start + dt.timedelta(int(modified.values.argmax())) == dt.date(2020, 4, 12)
    frame = pd.read_csv(sources.locate("oxcgrt/containment_health_index.csv").path, index_col=1)
    expected = frame.loc["ITA"].iloc[2:].astype(float).ffill() / 100
    np.testing.assert_allclose(policy["containment"].values, expected, rtol=1e-14)


def test_the_regions_add_up_to_the_nation():
    regions = [load(region=name, end="2022-02-24", indices=()) for name in places()]
    assert len(regions) == 21
    assert sum(data.series["deceased"][-1] for data in regions) == italy().series["deceased"][-1]
    assert sum(data.population for data in regions) == pytest.approx(59_641_488, rel=0.01)
    short = [data.place for data in regions if any("youngest" in note for note in data.notes)]
    assert short == ["Lombardia"]


@pytest.mark.parametrize("country", ["FRA", "Germany", "es", "UK", "United States"])
def test_other_countries(country):
    data = load(country=country, start="2020-03-01", end="2021-12-31")
    assert set(data.series) == {"cases", "deceased"}
    assert 1e-3 < data.series["deceased"][-1] / data.population < 3e-3
    assert [0.5 < index.values.max() <= 1 for index in data.policy.values()] == [True, True]


def test_an_own_index_is_completed_from_the_pinned_indicators():
    data = load(policy=pd.DataFrame({"date": ["2020-01-01", "2020-06-01"], "index": [0, 50]}))
    assert data.policy["containment"].values.max() == 0.5
    assert data.policy["modified_stringency"].values.max() == pytest.approx(0.8833, abs=5e-5)


def test_the_countries_on_offer():
    offered = set(places(kind="country"))
    assert {"ITA", "USA", "XKX"} < offered
    assert "TKM" not in offered  # It has a row, but never reported a count.
