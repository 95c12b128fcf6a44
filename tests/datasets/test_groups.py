"""Groups are added up or kept, and line lists are counted. Every number is made up."""

import datetime as dt

import numpy as np
import pytest

from epijax.runtime.errors import InputError
from tests.datasets.tabulate import dated, levels, noted

PARTS = np.array([[11, 25, 40], [13, 29, 47], [18, 30, 52]])
WHOLE = PARTS.sum(axis=1).cumsum().tolist()


def split(labels, values=PARTS):
    return [(day, *pair) for day, row in dated(values) for pair in zip(labels, row, strict=True)]


def test_groups_are_added_up_with_a_note_or_kept(read):
    cells = ["North,Upland,20-29,F", "North,Upland,20-29,M", "North,Upland,30-39,F"]
    rows = split(cells, [[1, 2, 3], [2, 3, 4], [3, 4, 5]])
    header = "DATE,PROVINCE,REGION,AGEGROUP,SEX,CASES"
    data = read(header, rows)
    assert levels(data, "cases") == [6, 15, 27]
    assert noted(data, "added up", "--by AGEGROUP")
    assert read(header, rows, by="AGEGROUP").reports("cases").values.tolist() == [
        [3, 3],
        [5, 4],
        [7, 5],
    ]
    both = read(header, rows, by=["sex", "age"])
    assert both.axes == {"sex": ("F", "M"), "age": ("20-29", "30-39")}
    np.testing.assert_array_equal(both.series["cases"][0], [[1, 3], [2, np.nan]])


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        ("age", ["80+", "00-04", "05-79", "00+"]),
        ("age", ["old", "young", "others", "All ages"]),
        ("stratum", ["a", "b", "c", "everybody"]),
        ("cl_age90", [9, 19, 29, 0]),
        ("code", [1, 2, 3, 99]),
        ("ward", ["a", "b", "c", ""]),
    ],
)
def test_a_total_is_never_added_to_its_parts(read, heading, labels):
    rows = split(labels, np.c_[PARTS, PARTS.sum(axis=1)])
    assert levels(read(f"date,{heading},new_cases", rows), "cases") == WHOLE
    kept = read(f"date,{heading},new_cases", rows, by=heading)
    assert kept.series["cases"].sum(axis=1).tolist() == WHOLE


def test_margins_and_wider_bands_are_not_counted_twice(read):
    margins = split(["0-59,all", "60+,all", "all,F", "all,M"], [[1, 9, 4, 6], [2, 18, 8, 12]])
    assert levels(read("date,age,sex,new_cases", margins), "cases") == [10, 30]
    assert read("date,age,sex,new_cases", margins, by="age").series["cases"][1].tolist() == [3, 27]
    nested = split(["00_29", "30_59", "60+", "00_59"], np.c_[PARTS, PARTS[:, :2].sum(axis=1)])
    assert levels(read("date,age,new_cases", nested), "cases") == WHOLE


def test_two_halves_are_not_taken_for_a_total_and_its_part(read):
    rows = split(["F", "M", "other"], [[51, 50, 1], [61, 60, 0], [70, 70, 0]])
    assert levels(read("date,sex,new_cases", rows), "cases") == [102, 223, 363]


def test_groups_keep_their_populations_and_ages_their_order(read):
    rows = split(["80+,1000,0.5", "05-79,8000,0.5", "00-04,500,0.5"])
    header = "date,age,population,rate,new_cases"
    data = read(header, rows, by="age")
    assert (data.axes, data.populations.tolist()) == (
        {"age": ("00-04", "05-79", "80+")},
        [500, 8000, 1000],
    )
    assert data.reports("cases").values.tolist() == PARTS[:, ::-1].tolist()
    added = read(header, rows)
    assert (added.population, data.population, list(added.series)) == (9500, 9500, ["cases"])


def test_a_sum_is_missing_or_censored_with_its_part(read):
    rows = split("ab", [[50, 60], [55, ""], [52, "<5"], [58, 61], [57, 66]])
    reports = read("date,group,new_cases", rows[:7] + rows[8:]).reports("cases")
    assert reports.end.tolist() == [0, 2, 4]
    assert (reports.lower.tolist(), reports.upper.tolist()) == ([110, 52, 123], [110, 56, 123])


def test_a_small_groups_absent_rows_are_zeros(read):
    rows = [row for row in split("ab", [[50, 1], [55, 0], [52, 2], [58, 0]]) if row[2]]
    assert levels(read("date,group,new_cases", rows), "cases") == [51, 106, 160, 218]


def test_a_publisher_that_lists_no_zeros(read):
    rows = ["2020-03-07,A,85+,M,1", "2020-03-09,B,85+,F,20", "NA,B,85+,F,1", "2020-03-10,A,NA,NA,3"]
    data = read("DATE,REGION,AGEGROUP,SEX,DEATHS", rows)
    assert data.reports("deceased").values.tolist() == [1, 0, 20, 3]
    assert noted(data, "1 row(s) have no date")


def test_regions_are_chosen_added_up_or_kept(read):
    header, rows = "date,region,new_cases", split(["Nord", "Süd", "West"])
    with pytest.raises(InputError, match="--region total"):
        read(header, rows)
    assert levels(read(header, rows, region="total"), "cases") == WHOLE
    assert read(header, rows, by="region").axes == {"region": ("Nord", "Süd", "West")}
    for name in ("Total", "Germany", "Bund"):
        rows = split(["Nord", "Süd", "West", name], np.c_[PARTS, PARTS.sum(axis=1)])
        assert levels(read(header, rows, country="DEU"), "cases") == WHOLE


def test_groups_may_have_a_column_each(read):
    rows = dated(*PARTS.T, PARTS.sum(axis=1), [7, 8, 9])
    header, roles = "date,0-14,15-64,65+,Total,tests", {"new_cases": "0-14,15-64,65+,Total"}
    assert levels(read(header, rows, columns=roles), "cases") == WHOLE
    kept = read(header, rows, columns=roles, by="age")
    assert (list(kept.series), kept.reports("cases").values.tolist()) == (["cases"], PARTS.tolist())


def test_series_down_one_column_are_not_added_up(read):
    data = read("date,type,n", split(["confirmed", "death", "recovered"]))
    assert (levels(data, "cases"), levels(data, "deceased")) == ([11, 13, 18], [25, 29, 30])


def test_two_areas_of_one_name_are_not_added_up(read):
    rows = split(["Lake,Ohio", "Lake,Utah", "Knox,Ohio"])
    assert levels(read("date,county,state,cases", rows, region="Knox"), "cases") == [40, 47, 52]
    with pytest.raises(InputError, match="Lake in each of Ohio, Utah"):
        read("date,county,state,cases", rows, region="Lake")


def test_a_line_list_may_be_just_dates(read):
    assert levels(read("onset", ["2021-05-14", "2021-05-16", "2021-05-16"]), "cases") == [1, 1, 3]


def test_groups_without_labels_are_refused(read):
    with pytest.raises(InputError, match=r"several groups.*--by"):
        read("date,infected", [(day, n) for day, _, n in split("abc")])


def test_the_rows_of_a_line_list_are_counted(read):
    rows = [
        f"{i},{day}-May-21,{'North' if i % 3 else 'South'}"
        for i, day in enumerate([14, 15, 15, 17, 17, 17], 1)
    ]
    data = read("ID,Date of symptom onset,District", rows)
    assert (str(data.start), levels(data, "cases")) == ("2021-05-14", [1, 3, 3, 6])
    by_district = read("ID,Date of symptom onset,District", rows, by="District")
    assert by_district.series["cases"][-1].tolist() == [4, 2]
    assert levels(read("ID,Date of symptom onset,District", rows, region="South"), "cases") == [
        1,
        1,
        2,
    ]


def test_a_line_list_with_numbers_gaps_and_several_dates(read):
    header = "case_id,age,weight,date_onset,date_of_death"
    rows = [
        "b,41,80,2021-05-14,2021-05-17",
        "a,30,70.5,,",
        "c,8,25,2021-05-14,NA",
        "d,77,61,2021-05-16,",
    ]
    guessed = read(header, rows)
    assert levels(guessed, "cases") == [2, 2, 3]
    assert noted(guessed, "1 row")
    told = read(header, rows, columns={"new_cases": "date_onset", "new_deaths": "date_of_death"})
    assert (levels(told, "cases"), levels(told, "deceased")) == ([2, 2, 3, 3], [0, 0, 0, 1])
    by_death = read(header, [*rows, "e,5,20,,2021-05-19"], columns={"new_deaths": "date_of_death"})
    assert levels(by_death, "deceased") == [1, 1, 2]


@pytest.mark.parametrize("header", ["numpos,avg_rate,beds", "beds,avg_rate,numpos"])
def test_a_total_is_found_though_no_heading_is_standard(read, header):
    cells = [[f"{n},2.5,{n % 7}" for n in (*row, row.sum())] for row in PARTS]
    data = read(f"date,areaname_en,{header}", split(["A", "B", "C", "Veland"], cells))
    assert levels(data, header.partition(",")[0]) == PARTS.sum(axis=1).tolist()


def test_a_total_is_found_among_rows_with_dates_across(read):
    rows = zip(["A", "B", "C", "Veland"], *np.c_[PARTS, PARTS.sum(axis=1)], strict=True)
    header = "region,2021-03-14,2021-03-15,2021-03-16"
    data = read(header, rows, region="total", columns={"new_cases": "dates"})
    assert levels(data, "cases") == WHOLE


def test_places_that_list_only_their_cases_add_up(read):
    values = np.array([[35, 0, 3], [0, 31, 0], [29, 0, 0], [0, 17, 2], [27, 22, 0]])
    rows = [row for row in split(["Tarn", "Ulvik", "Vik"], values) if row[2]]
    data = read("date,region,new_cases", rows, region="total")
    assert data.reports("cases").values.tolist() == values.sum(axis=1).tolist()
    assert noted(data, "counts as 0 where it has no row")


def test_a_large_place_that_stops_reporting_has_no_zeros(read):
    rows = [row for row in split("ab", [[50, 60], [55, 61], [52, 0], [58, 0]]) if row[2]]
    assert levels(read("date,group,new_cases", rows), "cases") == [110, 226]


def test_rows_that_all_count_one_are_cases(read):
    days = [2, 2, 5, 10, 10, 10]
    rows = [(f"2030-03-{day:02}", f"P{i}", 1, int(i == 4)) for i, day in enumerate(days)]
    data = read("date,name,cases,deaths", rows)
    assert data.reports("cases").values.tolist() == [2, 0, 0, 1, 0, 0, 0, 0, 3]
    assert levels(data, "deceased")[-2:] == [0, 1]
    assert noted(data, "each is a case")
    weekly = read("week,new_cases", ["2030-W01,1", "2030-W01,1", "2030-W02,1"])
    assert levels(weekly, "cases") == [2, 3]


@pytest.mark.parametrize("columns", [{}, {"reported": "report_date"}])
def test_counts_by_event_and_report_date_are_added_up_by_event(read, columns):
    told = "report_date" if columns else "notified_on"
    rows = [
        (day, day + dt.timedelta(lag), age, n // (1 + lag))
        for day, n in dated([12, 24, 0, 36])
        for lag in range(3 if n else 0)
        for age in ("0-59", "60+")[: 1 + (lag == 1)]
    ]
    data = read(f"onset_date,{told},age,cases", rows, columns=columns)
    assert data.reports("cases").values.tolist() == [28, 56, 0, 84]
    assert noted(data, f"added up over '{told}'")
