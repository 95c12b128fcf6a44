"""Made-up numbers in each publisher's layout, and the rules for places, gaps and indices."""

import datetime as dt
import hashlib

import numpy as np
import pandas as pd
import pytest

from epijax.datasets import load, places
from epijax.runtime.errors import InputError

PLAIN = "date,infected\n2020-03-01,5\n2020-03-02,6\n2020-03-03,7\n"
REGIONS = """\
data,stato,codice_regione,denominazione_regione,totale_attualmente_positivi,deceduti,tamponi
2020-03-01 18:00:00,ITA,04,Trento,1,0,9
2020-03-01 18:00:00,ITA,04,Bolzano,2,0,9
2020-03-02T17:00:00,ITA,22,P.A. Trento,3,1,9
2020-03-02T17:00:00,ITA,21,P.A. Bolzano,4,2,9
"""
JHU = """\
Province/State,Country/Region,Lat,Long,3/1/20,3/2/20,3/3/20
Alberta,Canada,1.5,1.5,1,2,3
Yukon,Canada,1.5,1.5,10,20,30
Reunion,France,1.5,1.5,7,7,7
,France,1.5,1.5,4,5,6
,"Korea, South",1.5,1.5,8,8,9
"""
OWID = """\
iso_code,location,date,total_cases,new_cases,total_deaths,total_cases_per_million,population
NAM,Namibia,2020-03-01,1,1,,0.4,2500000
NAM,Namibia,2020-03-02,3,2,1,1.2,2500000
OWID_WRL,World,2020-03-01,50,50,2,0.1,7000000000
OWID_WRL,World,2020-03-02,60,10,3,0.1,7000000000
"""
WIDE = """\
"","country_code","country_name","01Mar2020","02Mar2020","03Mar2020"
"1","ITA","Italy","10","","30"
"2","VEN","Venezuela","90","90","90"
"""
LONG = """\
CountryCode,RegionName,Jurisdiction,Date,C2M_Workplace closing,C2M_Flag,\
C5M_Close public transport,C5M_Flag,C6M_Stay at home requirements,C6M_Flag,\
C7M_Restrictions on internal movement,C7M_Flag,C8EV_International travel controls,\
ConfirmedCases,StringencyIndex_Average,ContainmentHealthIndex_Average
GBR,,NAT_TOTAL,20200301,0,,0,,0,,0,,0,1,10,20
GBR,,NAT_TOTAL,20200302,3,1,1,0,2,0,2,1,1,2,30,40
GBR,Wales,STATE_TOTAL,20200301,3,1,2,1,3,1,2,1,4,0,90,95
GBR,Wales,STATE_TOTAL,20200302,3,1,2,1,3,1,2,1,4,1,90,95
"""
EUROSTAT = "DATAFLOW,LAST UPDATE,freq,unit,s_adj,na_item,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"


def series(data):
    return {name: values.tolist() for name, values in data.series.items()}


def test_a_plain_table_is_given_no_place(write):
    data = load(write(PLAIN))
    assert (data.place, data.population, data.policy, data.notes) == ("", None, {}, ())
    assert data.sources == {"table.csv": hashlib.sha256(PLAIN.encode()).hexdigest()}


def test_other_columns_pass_through_and_flows_are_cumulated(write):
    path = write(
        "date,New deaths,In ICU,beds\n2020-03-02,2,5,x\n2020-03-01,1,4,1\n2020-03-03,4,6,2\n"
    )
    data = load(path, start="2020-03-02")
    assert series(data) == {"deceased": [3, 7], "in_icu": [5, 6]}
    assert any("Left out 'beds'" in note for note in data.notes)


def test_gaps_repeats_and_falls_are_reported_within_the_window(write):
    days = {1: 5, 3: 9, 4: 8, 5: -1, 6: 12, 7: 13}
    rows = "".join(f"2020-03-0{day},{count}\n" for day, count in days.items())
    path = write(f"date,deceased\n{rows}2020-03-01,6\n")
    data = load(path)
    np.testing.assert_array_equal(data.series["deceased"], [6, np.nan, 9, 8, np.nan, 12, 13])
    notes = "\n".join(data.notes)
    for expected in ("last row is used (2020-03-01)", "2 days, first 2020-03-02", "(2020-03-04)"):
        assert expected in notes
    assert load(path, start="2020-03-06").notes == ()


@pytest.mark.parametrize("name", ["Trento", "p.a. trento", "PA-Trento", "22", "Trentino"])
def test_icpd_regions_by_any_name(write, name):
    data = load(write(REGIONS), region=name, indices=())
    assert (data.place, data.population) == ("P.A. Trento", None)
    assert series(data) == {"infected": [1, 3], "deceased": [0, 1]}


def test_jhu_takes_the_country_proper_or_adds_up_provinces(write):
    files = [write(JHU, "deaths_global.csv"), write(JHU, "confirmed_global.csv")]
    for place, expected in (
        ({"country": "fr"}, [4, 5, 6]),
        ({"country": "CAN"}, [11, 22, 33]),
        ({"country": "South Korea"}, [8, 8, 9]),
        ({"country": "France", "region": "Réunion"}, [7, 7, 7]),
    ):
        data = load(files, indices=(), **place)
        assert series(data) == {"deceased": expected, "cases": expected}
    assert data.population is None
    assert places(files, "country") == ["CAN", "FRA", "KOR"]
    assert places(files, country="CAN") == ["Alberta", "Yukon"]


def test_population_comes_from_the_option_then_the_file_then_the_country(write):
    path = write(OWID)
    assert load(path, country="NA", population=99, indices=()).population == 99
    assert load(path, country="NA", indices=()).population == 2_500_000
    assert series(load(path, country="World")) == {"deceased": [2, 3], "cases": [50, 60]}
    assert load(write(PLAIN), country="Germany", indices=()).population == pytest.approx(83e6, 0.01)


def test_a_place_column_may_name_regions(write):
    frame = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"] * 2, "infected": [1, 2, 3, 4]})
    towns = frame.assign(location=["Bath", "Bath", "York", "York"])
    assert series(load(towns, region="york")) == {"infected": [3, 4]}
    coded = load(frame[:2].assign(region=3))
    assert (coded.place, coded.population) == ("3", None)  # Not Lombardia.


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (REGIONS, {}, "2 regions: P.A. Trento, P.A. Bolzano. Choose one with --region"),
        (REGIONS, {"region": "Trenot"}, "Did you mean 'P.A. Trento'"),
        (REGIONS, {"country": "FRA"}, "--country must be ITA"),
        (PLAIN.replace("infected", "totale_positivi"), {"region": "Lazio"}, "national file"),
        (OWID, {}, "NAM, OWID_WRL. Choose one with --country"),
        (OWID, {"country": "ITA"}, "no rows for ITA"),
        (OWID, {"country": "NAM", "region": "Erongo"}, "has no regions"),
        (JHU, {"country": "FRA"}, "'deaths'.* in its name"),
        (PLAIN, {"country": "Frnace"}, "Did you mean 'France'"),
        (PLAIN, {"start": "01/03/2020"}, "--start.*either way round"),
        (PLAIN, {"end": "2021-01-01"}, "outside the data"),
        (PLAIN, {"population": float("nan")}, "--population"),
        (PLAIN, {"population": 6}, "more than the population"),
        (PLAIN, {"indices": ["stringent"]}, "Did you mean 'stringency'"),
        (None, {"region": "Lombardya"}, "Did you mean 'Lombardia'"),
        (None, {"region": "Wales", "country": "GBR"}, "Only Italy's regions"),
    ],
    ids=range(16),
)
def test_bad_choices(write, content, options, message):
    with pytest.raises(InputError, match=message):
        load(content and write(content), **options)


def test_a_wide_policy_file_needs_no_pinned_one(write):
    data = load(write(PLAIN), policy=write(WIDE, "index.csv"), region="Veneto")
    assert list(data.policy) == ["containment"]
    assert data.policy["containment"].values.tolist() == [0.1, 0.1, 0.3]
    assert "none is reported (2020-03-02)" in data.notes[0]


def test_a_long_policy_file_gives_every_index(write):
    path = write(LONG)
    data = load(path, policy=path, indices=["containment", "stringency", "modified_stringency"])
    assert (data.place, series(data)) == ("United Kingdom", {"cases": [1, 2]})
    assert data.policy["containment"].values.tolist() == [0.2, 0.4]
    assert data.policy["stringency"].values.tolist() == [0.1, 0.3]
    by_hand = (3 / 3 + 0.5 / 2 + 1.5 / 3 + 2 / 2 + 1 / 4) / 5
    assert data.policy["modified_stringency"].values == pytest.approx([0, by_hand])
    wales = load(path, policy=path, region="Wales")
    assert wales.policy["modified_stringency"].values.tolist() == [1, 1]


@pytest.mark.parametrize(
    "values", [("20", "75"), ("0.2", "0.75"), ("20%", "75%"), ("20.000", "75.000")]
)
def test_a_plain_index_on_either_scale(write, values):
    policy = write("date,index\n2020-02-28,{}\n2020-03-02,{}\n".format(*values), "index.csv")
    index = load(write(PLAIN), policy=policy).policy["containment"]
    assert (index.start, index.values.tolist()) == (dt.date(2020, 2, 28), [0.2, 0.2, 0.2, 0.75])


def test_an_index_out_of_range(write):
    with pytest.raises(InputError, match="is 120 on 2020-03-02"):
        load(write(PLAIN), policy=write("date,index\n2020-03-01,1\n2020-03-02,120\n", "i.csv"))


@pytest.mark.parametrize(
    "quarters",
    [
        ("2019-Q4", "2020-Q1", "2020-Q2"),
        ("Q4 2019", "Q1 2020", "q2 2020"),
        ("01/10/2019", "01/01/2020", "01/04/2020"),
    ],
)
def test_tidy_accounts(write, quarters):
    text = "country,quarter,GDP,hours\nEL,{},9,\nEL,{},8,5\nEL,{},7,4\n".format(*quarters)
    accounts = write(f"{text}IT,{quarters[0]},1,1\n", "accounts.csv")
    assert load(write(PLAIN), accounts=accounts, country="GRC", indices=()).quarterly == {
        "output": {"2019Q4": 9, "2020Q1": 8, "2020Q2": 7},
        "hours": {"2020Q1": 5, "2020Q2": 4},
    }


def test_eurostat_gives_adjusted_volumes_and_total_hours(write):
    rows = [
        "CP_MEUR,SCA,B1GQ,IT,2020-Q1,1",
        "CLV_PCH_PRE,SCA,B1GQ,IT,2020-Q1,-2",
        "CLV20_MEUR,NSA,B1GQ,IT,2020-Q1,3",
        "CLV10_MEUR,SCA,B1GQ,IT,2020-Q1,4",
        "CLV20_MEUR,SCA,B1GQ,IT,2020-Q1,50",
        "CLV20_MEUR,SCA,B1GQ,FR,2020-Q1,6",
        "CLV20_MEUR,SCA,P3,IT,2020-Q1,7",
        "CLV20_MEUR,SCA,P31_S14_S15,IT,2020-Q1,30",
        "CLV20_MEUR:Chain linked,NSA:Unadjusted,P51G:Capital,IT:Italy,2020-Q1,10",
    ]
    gdp = EUROSTAT + "".join(f"ESTAT:NAMQ_10_GDP(1.0),07/03/25 23:00:00,Q,{r},p\n" for r in rows)
    hours = "unit,nace_r2,s_adj,na_item,geo,TIME_PERIOD,Time,OBS_VALUE\n" + "".join(
        f"{unit},{activity},SA,EMP_DC,Italy,2020-Q1,,{value}\n"
        for unit, activity, value in (
            ("THS_PER", "TOTAL", 1),
            ("THS_HW", "A", 2),
            ("THS_HW", "TOTAL", 90),
        )
    )
    files = [write(gdp, "gdp.csv"), write(hours, "hours.csv")]
    data = load(write(PLAIN), accounts=files, country="ITA", indices=())
    levels = {name: values["2020Q1"] for name, values in data.quarterly.items()}
    assert levels == {"output": 50, "consumption": 30, "investment": 10, "hours": 90}
    assert "gdp.csv: investment is not seasonally adjusted." in data.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EUROSTAT + "x,,Q,CP_MEUR,SCA,B1GQ,IT,2020-Q1,1,\n", "CP_MEUR.*chain-linked"),
        ("quarter,gdp\n2020Q1,-5.5\n", "not growth rates"),
        ("quarter,gdp\n2020Q1,5\n2020Q1,6\n", "repeated"),
        ("country,quarter,gdp\nEA,2020Q1,5\n", "no rows for ITA"),
    ],
    ids=range(4),
)
def test_unusable_accounts(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(PLAIN), accounts=write(content, "accounts.csv"), country="ITA", indices=())
