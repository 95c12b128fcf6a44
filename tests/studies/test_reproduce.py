import json

import pytest

from epijax import InputError
from epijax.cli import main
from epijax.reproduce import eichenbaum, flaschel, giuli_maugeri, lu
from epijax.reproduce.claims import Claim
from epijax.reproduce.papers import run_reproductions
from epijax.studies.results import load_result


@pytest.mark.parametrize(
    ("published", "computed", "verdict", "shown"),
    [
        ("-4", -4.285, "reproduced", "-4.29"),
        ("-4.0", -4.285, "close", "-4.29"),
        ("-5", -6.526, "not reproduced", "-6.53"),
        ("7.5", -7.5, "not reproduced", "-7.50"),
        ("9,410", 9_440.2, "reproduced", "9,440.2"),
        ("3.08e4", 30_793.4, "reproduced", "30,793"),
        ("0", 1e-17, "reproduced", "0.0000"),
        ("< 157", 148, "consistent", "148"),
        ("< 157", 157, "not reproduced", "157"),
        ("> -1", -1.01, "not reproduced", "-1.01"),
        ("1", float("nan"), "not reproduced", "nan"),
        ("1", None, "skipped", ""),
    ],
)
def test_the_verdict_follows_from_the_numbers(published, computed, verdict, shown):
    claim = Claim("quantity", published, computed, "why")
    assert (claim.verdict, claim.shown()) == (verdict, shown)
    assert claim.record()["reason"] == "why"


@pytest.mark.parametrize(
    ("computed", "verdict"), [(0.741, "consistent"), (0.78, "close"), (2, "not reproduced")]
)
def test_a_figure_that_is_not_independent_is_at_best_consistent(computed, verdict):
    assert Claim("quantity", "0.74", computed, independent=False).verdict == verdict


def not_reproduced(records):
    """Whatever differs must say why."""
    agreeing = ("reproduced", "consistent")
    assert all(each["reason"] for each in records if each["verdict"] not in agreeing)
    return [each["quantity"] for each in records if each["verdict"] == "not reproduced"]


@pytest.mark.long
def test_kemp_benedict_from_the_command_line(tmp_path, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["reproduce", "kemp-benedict", "--json", "--out", str(tmp_path)])
    assert stopped.value.code == 0
    assert not_reproduced(json.loads(capsys.readouterr().out)["claims"]) == [
        "SD75 U10: GDP trough, %",
        "GDP gained by full benefits, points",
        "SD75 U10: profit rate later, %",
        "SD75 U10: days from slump to profit trough",
    ]
    result = load_result(tmp_path)
    assert result.tables["claims"]["computed"][0] == pytest.approx(109.323, abs=5e-4)
    assert len(result.trajectory) == 549
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 4
    assert list(result.summary["verdicts"].values()) == [1, 9, 3, 4, 0]
    assert result.summary["claims"][0]["verdict"] == "reproduced"
    assert "which gives 97 thousand" in page  # a caveat is shown though its row passes


@pytest.mark.long
def test_without_the_data_m2_is_skipped_with_the_reason(monkeypatch, tmp_path):
    monkeypatch.setenv("EPIJAX_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("EPIJAX_CACHE_DIR", str(tmp_path))
    paper = giuli_maugeri.reproduce()
    assert all((c.verdict == "skipped") == c.quantity.startswith("m2") for c in paper.claims)
    assert not_reproduced([c.record() for c in paper.claims]) == [
        "m0 with the printed beta: investment, %"
    ]
    assert "dpc-covid19-ita-andamento-nazionale.csv" in paper.notes[0]
    assert len(paper.charts) == 2


@pytest.mark.long
@pytest.mark.real_data
def test_giuli_maugeri_with_the_data():
    outcome = run_reproductions(["giuli-maugeri"])
    assert outcome.findings["verdicts"]["skipped"] == 0
    assert not_reproduced(outcome.findings["claims"])[1:] == [
        "m2, wave 5: RMSE of infected, thousands",
        "m2, wave 5: RMSE of deceased, thousands",
    ]
    assert outcome.sources


def test_an_unknown_paper_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'kemp-benedict'"):
        run_reproductions(["kemp-benedikt"])


@pytest.mark.long
def test_flaschel():
    records = [claim.record() for claim in flaschel.reproduce().claims]
    assert not_reproduced(records) == [
        "Laissez-faire: day of herd immunity",
        "Lockdown: months until the next one",
        "Mean loss of utilisation: lockdown less laissez-faire, points",
        "Laissez-faire: its fall, points",
    ]
    assert not any(each["verdict"] == "reproduced" for each in records)
    assert any("48% of utilisation, against 29%" in each["reason"] for each in records)


@pytest.mark.long
def test_lu():
    records = [claim.record() for claim in lu.reproduce().claims]
    assert not_reproduced(records) == ["Welfare under the printed utility"]
    assert records[-1]["computed"] == 4332


@pytest.mark.long
def test_eichenbaum():
    records = [claim.record() for claim in eichenbaum.reproduce().claims]
    assert not not_reproduced(records)
    close = [each["reason"] for each in records if each["verdict"] == "close"]
    assert (len(close), sum("cut off" in reason for reason in close)) == (7, 5)
