"""A user's places keep their names and their own rows. Every number is made up."""

import pytest

from epijax.datasets import places
from epijax.runtime.errors import InputError
from epijax.studies.places import names_several, read_data
from epijax.studies.study import load_study
from tests.datasets.tabulate import dated, levels, noted


def rows_of(names, days=3):
    """The first name has 10 cases a day, the second 21, the third 43."""
    each = list(zip(names, [10, 21, 43, 87], strict=False))
    return [(day, f'"{name}"', n) for day, _ in dated(range(days)) for name, n in each]


@pytest.mark.parametrize("heading", ["region", "location", "strain"])
@pytest.mark.parametrize(
    "names",
    [
        ["Piedmont", "01", "1"],
        ["Marche", "Namur", "Arlon"],
        ["Piedmont"],
        ["Type 1+2", "Type 1/2", "Type 12"],
        ["A+", "A-"],
        ["St. Ives", "St Ives"],
    ],
    ids=range(6),
)
def test_each_label_is_a_place_of_its_own(read, heading, names):
    for name, expected in zip(names, [10, 21, 43], strict=False):
        data = read(f"date,{heading},new_cases", rows_of(names), region=name)
        assert (data.place, data.population, levels(data, "cases")[0]) == (name, None, expected)


def test_italys_other_names_need_a_sign_of_italy(read, write):
    header = "date,region,new_cases"
    with pytest.raises(InputError, match="Unknown region 'Piedmont'"):
        read(header, rows_of(["1", "2"]), region="Piedmont")
    assert read(header, rows_of(["Piedmont"]), country="ITA").place == "Piemonte"
    assert read("date,new_cases", dated([1, 2]), region="Piedmont").place == "Piedmont"
    data = read(header, rows_of(["Veneto", "Lombardy"]), region="3")
    assert (data.place, levels(data, "cases")[0]) == ("Lombardia", 21)
    assert noted(data, "taken as Italy's", "--country")
    abroad = read(header, rows_of(["Veneto", "Lombardy"]), region="Lombardy", country="USA")
    assert abroad.place == "Lombardy"
    assert places(write(f"{header}\n2021-03-14,Piedmont,1\n2021-03-14,Coast,1")) == [
        "Coast",
        "Piedmont",
    ]


def test_a_name_that_is_respelt_stays_one_place(read):
    rows = dated(["St. Ives", "St Ives", "ST IVES"], [1, 2, 3])
    assert levels(read("date,region,new_cases", rows, region="st-ives"), "cases") == [1, 3, 6]


@pytest.mark.parametrize("wish", [{"country": "NOR"}, {"region": "total"}])
def test_a_few_rows_without_a_region_are_left_out(read, wish):
    rows = rows_of(["North", "South"], days=8) + dated([""] * 3, [1, 1, 2], step=2)
    data = read("date,region,new_cases", rows, **wish)
    assert data.reports("cases").values.tolist() == [31] * 8
    assert noted(data, "3 row(s) name no region")


def test_a_listed_case_without_a_region_still_counts(read):
    rows = ["1,2021-03-14,North", "2,2021-03-14,", "3,2021-03-15,South", "4,2021-03-15,"]
    assert levels(read("id,onset,region", rows), "cases") == [2, 4]


def test_places_may_have_a_column_each(read):
    rows = dated([9, 8], [3, 4], [6, 4])
    assert list(read("date,ALL,East,East Bay", rows, region="east").series) == ["east"]
    assert list(read("date,ALL,n_West,n_East", rows, region="East").series) == ["n_east"]


@pytest.mark.parametrize(
    ("kind", "heading", "given", "expected"),
    [
        ("region", "region", "Washington, DC", 10),
        ("region", "city", "washington, dc", 10),
        ("region", "region", "Washington, DC,Korea, South", [10, 87]),
        ("region", "region", "Washington,DC", [21, 43]),
        ("region", "region", "DC, Washington, DC", [43, 10]),
        ("country", "country", "Korea, South", 87),
    ],
    ids=range(6),
)
def test_a_name_with_a_comma_is_one_place(write, kind, heading, given, expected):
    rows = rows_of(["Washington, DC", "Washington", "DC", "Korea, South"])
    write("\n".join([f"date,{heading},new_cases", *(",".join(map(str, x)) for x in rows)]))
    path = write(
        f'model.name = "lu"\ndata = {{ cases = "table.csv", {kind} = "{given}" }}', "s.toml"
    )
    data = read_data(study := load_study(path))
    if names_several(study):
        assert [levels(each, "cases")[0] for each in data] == expected
    else:
        assert levels(data, "cases")[0] == expected
