"""Totals against new counts, and publishers' headings. Every number is made up."""

import datetime as dt

import numpy as np
import pytest

from epijax.datasets import load, places
from epijax.runtime.errors import InputError
from tests.datasets.tabulate import counts, dated, dates, levels, noted

ECDC = "dateRep,day,month,year,cases,deaths,countriesAndTerritories,geoId,countryterritoryCode"
RISING = [12, 20, 35, 61, 110, 190, 300, 410]
HUB = "date,location,location_name,value"
STATES = [
    (f"2024-01-{6 + 7 * week:02}", code, name, base + 7 * week)
    for week in range(3)
    for code, name, base in (("06", "California", 106), ("13", "Georgia", 206), ("US", "US", 906))
]


@pytest.mark.parametrize(
    ("cases", "deceased"),
    [
        (
            [4, 13, 20, 40, 56, 87, 111, 129, 151, 160, 171, 174],
            [0, 0, 1, 1, 3, 4, 7, 9, 13, 14, 16, 16],
        ),
        (
            [2, 5, 11, 16, 27, 44, 70, 94, 142, 212, 317, 477],
            [0, 0, 0, 0, 0, 1, 2, 4, 6, 10, 15, 23],
        ),
    ],
    ids=["wave", "rising"],
)
def test_the_ecdcs_bare_headings_are_new_counts(read, cases, deceased):
    new = dated(*np.diff([cases, deceased], prepend=0), start="2020-03-13")
    rows = [f"{day:%d/%m/%Y},{day.day},3,2020,{c},{d},Portugal,PT,PRT" for day, c, d in new]
    data = read(ECDC, rows[::-1])
    assert (data.start, data.place) == (dt.date(2020, 3, 13), "Portugal")
    assert {name: levels(data, name) for name in data.series} == {
        "cases": cases,
        "deceased": deceased,
    }


def test_a_guess_is_a_note_and_its_option_overrules_it(read):
    rows = dated(RISING, step=7)
    guessed = read("date,cases", rows)
    assert levels(guessed, "cases") == RISING
    assert noted(guessed, "running totals", "--column new_cases=cases")
    told = read("date,cases", rows, columns={"new_cases": "cases"})
    assert levels(told, "cases") == [12, 32, 67, 128, 238, 428, 728, 1138]
    assert counts(told, "cases")[0] == (12, 7)


@pytest.mark.parametrize(
    "values",
    [
        [3, 9, 2, 8, 4, 7, 1],
        [0, 1, 0, 0, 2, 0, 1, 0, 1],
        [*range(1, 40), 33, 26, 20],
        [10, 40, 90, 50, 12],
    ],
    ids=["noisy", "sparse", "past its peak", "short"],
)
def test_numbers_that_fall_often_are_no_totals(read, values):
    data = read("date,deaths,cases", dated(values, [5] * len(values)))
    assert levels(data, "deceased") == np.cumsum(values).tolist()
    assert data.reports("cases").kind == "count"
    assert noted(data, "new counts", "--column deceased=deaths")


def test_what_is_called_a_total_must_be_one(read):
    with pytest.raises(InputError, match=r"should be cumulative.*new_deaths=total_deaths"):
        read("date,total_deaths", dated([3, 9, 2, 8, 4, 7, 1]))


def test_a_total_with_zeros_for_its_gaps_stays_a_total(read):
    data = read("date,cases", dated([5, 0, 9, 0, 14, 0, 20, 0, 31]))
    assert counts(data, "cases") == [(4, 2), (5, 2), (6, 2), (11, 2)]


def test_a_hubs_file_says_in_its_name_what_it_counts(read):
    rows = dated(["AT"] * 4, ["Austria"] * 4, [1, 2, 3, 5], step=7)
    data = read(HUB, rows, "truth_incident_deaths.csv")
    assert counts(data, "deceased") == counts(data, "value") == [(n, 7) for n in (1, 2, 3, 5)]
    assert levels(read(HUB, rows, "truth_JHU-Cumulative Cases.csv"), "cases") == [1, 2, 3, 5]


def test_a_us_hubs_states_are_no_countries(read, write):
    for wish in ({"region": "California"}, {"region": "06"}, {"country": "06"}):
        data = read(HUB, STATES, **wish)
        assert (data.place, levels(data, "value")) == ("California", [106, 113, 120])
    assert read(HUB, STATES, region="Georgia").population is None
    for wish in ({}, {"region": "US"}, {"country": "USA"}):
        data = read(HUB, STATES, columns={"new_admissions": "value"}, **wish)
        assert (data.place, levels(data, "admissions")[-1]) == ("United States", 906 + 913 + 920)


def test_the_cdcs_states(read):
    rows = [
        f"03/{14 + day}/2021,{state},{k * (1000 + 10 * day)},{k * 10},{k * (20 + day)},{k}"
        for day in range(5)
        for k, state in ((1, "AA"), (2, "BB"))
    ]
    header = "submission_date,state,tot_cases,new_case,tot_death,new_death"
    data = read(header, rows, region="AA")
    assert levels(data, "cases") == [1000, 1010, 1020, 1030, 1040]
    assert levels(data, "deceased") == [20, 21, 22, 23, 24]
    assert levels(read(header, rows, region="total"), "deceased") == [60, 63, 66, 69, 72]


def test_the_uk_dashboard(read):
    header = "areaCode,areaName,areaType,date,cumDailyNsoDeathsByDeathDate,newCasesBySpecimenDate"
    rows = [("E1", "England", "nation", *x) for x in dated(range(5000, 5050, 10), range(114, 119))]
    data = read(header, rows[::-1])
    assert (data.place, levels(data, "cases")) == ("England", [114, 229, 345, 462, 580])
    assert levels(data, "deceased") == levels(data, "cumdailynsodeathsbydeathdate")
    assert levels(data, "deceased") == [5000, 5010, 5020, 5030, 5040]
    with pytest.raises(InputError, match="Unknown region 'Scotland'"):
        read(header, rows, region="Scotland")


def test_a_place_is_found_under_any_heading_and_never_mislabelled(read):
    rows = [(day, x, k * n) for day, n in dated([1, 2]) for k, x in ((1, "Spain"), (5, "Peru"))]
    assert levels(read("date,who,infected", rows, region="Peru"), "infected") == [5, 10]
    assert levels(read("date,who,infected", rows, country="ES"), "infected") == [1, 2]
    for wish in ({"region": "Chile"}, {"country": "Chile"}):
        with pytest.raises(InputError, match=r"Spain, Peru"):
            read("date,nation,infected", rows, **wish)


def test_other_publishers(read):
    assert levels(read("date,confirm", dated([10, 14, 9, 21])), "cases") == [10, 24, 33, 54]
    header = "data,ricoverati_con_sintomi,terapia_intensiva,totale_ospedalizzati,totale_positivi"
    icpd = read(header, dated([5, 6], [1, 2], [6, 8], [9, 12]))
    assert [levels(icpd, x) for x in ("ward", "icu", "hospitalised")] == [[5, 6], [1, 2], [6, 8]]


def test_any_file_loads_through_columns(read, write):
    rows = [
        (f"{day:%d/%m/%Y}", dep, k * n, 9)
        for day, n in dated([3, 4, 5])
        for k, dep in ((1, "01"), (2, "2A"))
    ]
    roles = {"date": "quand", "region": "zone", "new_deaths": "nb", "population": "hab"}
    data = read("quand,zone,nb,hab", [(*row[:3], 900) for row in rows], columns=roles, region="2A")
    assert (data.place, data.population, levels(data, "deceased")) == ("2A", 900, [6, 14, 24])
    path = write("date,zone,infected\n2021-03-14,a,1\n2021-03-14,b,1\n")
    assert places(path, columns={"region": "zone"}) == ["a", "b"]
    with pytest.raises(InputError, match=r"'n'.*quand, zone, nb, hab.*--column new_deaths"):
        read("quand,zone,nb,hab", rows, columns={"new_deaths": "n"})
    with pytest.raises(InputError, match=r"date, remark.*--column ROLE=HEADING"):
        read("date,remark", dated("ab"))


def test_new_counts_of_anything_keep_their_column_too(read):
    data = read("date,new_admissions", dated([4, 6, 5], step=7))
    assert (levels(data, "admissions"), levels(data, "new_admissions")) == ([4, 10, 15], [4, 6, 5])
    assert counts(data, "new_admissions") == counts(data, "admissions")


def test_rows_of_indicators_and_their_latest_version(read):
    rows = [
        (published, "DE", target, day, n + k)
        for k, published in ((9, "2021-05-01"), (0, "2021-04-01"))
        for target in ("wk inc case", "wk inc covid hosp")
        for day, n in dated([10, 20], step=7)
    ]
    data = read("as_of,location,target,target_end_date,observation", rows)
    assert levels(data, "cases") == levels(data, "admissions") == [19, 48]
    assert noted(data, "latest by 'as_of'")


def test_populations_may_come_in_a_file_of_their_own(write):
    truth = write("location,date,new_cases\nAT,2021-03-14,1\nAT,2021-03-15,2\n")
    people = write("location,location_name,population\nBE,Belgium,7\nAT,Austria,500\n", "p.csv")
    assert load([truth, people], indices=()).population == 500
    assert load([people, truth], indices=()).population == 500


def test_a_survey_has_its_period_and_its_number_tested(read):
    roles = {"immune": "positive", "tested": "n", "start": "from", "end": "to"}
    rows = ["2020-05-01,2020-05-10,25,1000", "2020-07-01,2020-07-20,80,2000"]
    data = read("from,to,positive,n", rows, columns=roles)
    survey = data.reports("immune")
    assert (survey.tested.tolist(), (survey.end - survey.start).tolist()) == (
        [1000, 2000],
        [10, 20],
    )
    assert dates(data, "immune") == ["2020-05-10", "2020-07-20"]


@pytest.mark.parametrize(
    "accounts",
    [
        "freq: Time frequency,unit: Unit,s_adj: Adjustment,na_item: Item,geo: Entity,"
        "TIME_PERIOD: Time,OBS_VALUE: Observation value\n"
        'Q: Quarterly,"CLV10_MEUR: Volumes, 2010",SCA: Adjusted,B1GQ: GDP,IT: Italy,2019-Q1,1000\n'
        'Q: Quarterly,"CLV10_MEUR: Volumes, 2010",SCA: Adjusted,B1GQ: GDP,IT: Italy,2019-Q2,1007\n',
        "freq,unit,s_adj,na_item,geo\\TIME_PERIOD\t2018-Q4 \t2019-Q1 \t2019-Q2 \n"
        "Q,CLV10_MEUR,SCA,B1GQ,FR\t5 \t5 \t: c\nQ,CLV10_MEUR,SCA,B1GQ,IT\t: \t1000 \t1007 p\n",
    ],
    ids=["labels", "tsv"],
)
def test_eurostats_other_forms(read, write, accounts):
    data = read("date,infected", dated([1, 2]), accounts=write(accounts, "a.txt"), country="ITA")
    assert data.quarterly == {"output": {"2019Q1": 1000, "2019Q2": 1007}}
