import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epijax.datasets import load_contacts
from epijax.datasets.read.bands import bands
from epijax.runtime.errors import InputError

AGES = {"0-9": 100, "10-19": 200, "20+": 700}
PEOPLE = np.array(list(AGES.values()))
TOTALS = np.array([[400, 100, 300], [100, 1000, 500], [300, 500, 2800]])
MATRIX = TOTALS / PEOPLE[:, None]


def test_the_spellings_of_bands():
    young = ["00-04", "A00-A04", "0 to 4 years", "00_04", "<5", "[0,5)", "Y_LT5", "under 5"]
    assert set(bands(young)) == {(0, 5)}
    assert set(bands(["80+", "A80+", "Y_GE80", "80 and over", ">=80"])) == {(80, math.inf)}
    assert bands(["0-5", "5-10", "10+", "male"]) == [(0, 5), (5, 10), (10, math.inf), None]


def test_merged_bands_keep_every_contact():
    merged = load_contacts(MATRIX, AGES).regroup(["00-19", "20+"])
    assert_allclose(merged.matrix, [[1600 / 300, 800 / 300], [800 / 700, 4]])
    assert (merged.populations.tolist(), merged.notes) == ([300, 700], ())


def test_divided_bands_and_other_populations_stay_reciprocal():
    contacts = load_contacts(MATRIX, AGES)
    divided = contacts.regroup(["0-14", "15+"])
    assert divided.populations @ divided.matrix.sum(axis=1) == pytest.approx(TOTALS.sum())
    assert "10-19" in divided.notes[0]
    older = contacts.regroup(["0-14", "15+"], [1e5, 9e5])
    assert 1e5 * older.matrix[0, 1] == pytest.approx(9e5 * older.matrix[1, 0])
    assert "left out" in contacts.regroup(["10-19", "20+"]).notes[0]


def test_files_with_and_without_labels(write):
    ages = write("age;people\n0-9;100\n10-19;200\n20+;700\n", "ages.csv")
    lines = [",".join(map(str, row)) for row in MATRIX]
    labelled = [",0-9,10-19,20+", *map(",".join, zip(AGES, lines, strict=True))]
    files = {"home": write("\n".join(lines), "a.csv"), "work": write("\n".join(labelled), "b.csv")}
    assert_allclose(load_contacts(files, ages, weights={"work": 2}).matrix, 3 * MATRIX)
    with pytest.raises(InputError, match=r"b\.csv has the bands"):
        load_contacts(files, {"0-4": 1, "5-19": 2, "20+": 7})


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("age,0-9,10+\n0-9,1,2\n10+,3,4\nTotal,4,6", "row 'Total'"),
        ("age,0-9,10+\nAll ages,4,6\n0-9,1,2\n10+,3,4", "row 'All ages'"),
        (",0-9,10+,Sum\n0-9,1,2,3\n10+,3,4,7", "column 'Sum'"),
        ("0-9,10+,Sum\n1,2,3\n3,4,7", "column 'Sum'"),
        ("1,2\n3,4\n4,6", "none of totals"),
    ],
    ids=range(5),
)
def test_a_row_or_column_of_totals_is_named(write, content, named):
    with pytest.raises(InputError, match=named):
        load_contacts(write(content), {"0-9": 1, "10+": 2})


def test_people_are_not_taken_for_thousandths(write):
    ages = write("People by age\n0-9;1.200;\n10-19;2.400;\n20+;8.400;\n")
    assert load_contacts(MATRIX, ages).populations.tolist() == [1200, 2400, 8400]


def test_a_matrix_is_made_reciprocal_with_a_note():
    turned = load_contacts(MATRIX.T, AGES)
    assert_allclose(turned.matrix, MATRIX)
    assert "transposed" in turned.notes[0]
    surveyed = load_contacts(MATRIX + np.eye(3, k=1), AGES)
    assert 100 * surveyed.matrix[0, 1] == pytest.approx(200 * surveyed.matrix[1, 0])
    assert "made reciprocal" in surveyed.notes[0]


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["0-29", "30+"], "open band 20"), (["00+", "0-9"], "overlap"), (["old"], "not an age band")],
)
def test_bands_that_cannot_be_met(labels, message):
    with pytest.raises(InputError, match=message):
        load_contacts(MATRIX, AGES).regroup(labels)


@pytest.mark.real_data
def test_the_published_settings_add_up_to_the_published_whole(data_file):
    stem = data_file("contacts") / "Germany_country_level"
    ages = f"{stem}_age_distribution_18.csv"
    weights = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
    files = {name: f"{stem}_F_{name}_setting_18.csv" for name in weights}
    contacts = load_contacts(files, ages, weights=weights)
    whole = np.loadtxt(f"{stem}_M_overall_contact_matrix_18.csv", delimiter=",")
    assert_allclose(contacts.matrix, whole, rtol=0.02)
    rki = contacts.regroup(["00-04", "05-14", "15-34", "35-59", "60-79", "80+"])
    people = np.loadtxt(ages, delimiter=",")[:, 1]
    each = contacts.matrix.sum(axis=1)
    assert rki.matrix[1].sum() == pytest.approx(np.average(each[1:3], weights=people[1:3]))
