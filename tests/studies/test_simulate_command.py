from pathlib import Path

import pandas as pd
import pytest

import epijax


def test_settings_reach_the_trajectory(cli):
    assert cli("simulate", "giuli-maugeri:m1", "--set", "alpha=0.3", "--out", "out").code == 0
    trajectory = epijax.load_result("out").trajectory
    assert trajectory["output_deviation"].min() == pytest.approx(-0.0913, abs=5e-5)
    assert trajectory["day"].iloc[[0, -1]].tolist() == [1, 732]


@pytest.mark.long
def test_scenarios_are_compared(cli):
    runs = ("flaschel:laissez-faire", "flaschel:distancing")
    summary = cli("simulate", *runs, "--days", 600, "--out", "out", "--json").summary
    peaks = [summary["outcomes"][run]["Peak infected"] for run in runs]
    assert peaks == pytest.approx([3.414, 1.793], abs=5e-4)
    assert [table["day"].iloc[-1] for table in epijax.load_result("out").tables.values()] == [
        600,
        600,
    ]


def test_the_study_chooses_the_panels(cli, tmp_path):
    study = 'model.name = "giuli-maugeri"\nreport.panels = ["%s"]'
    (tmp_path / "study.toml").write_text(study % "exposed")
    run = cli("simulate", "study.toml", "--days", 30, "--out", "out")
    assert "deaths" in run.out.splitlines()[1]
    assert set(pd.read_csv("out/figure-1-outputs.csv")["panel"]) == {"Exposed"}
    (tmp_path / "study.toml").write_text(study % "exposd")
    assert "Did you mean 'exposed'" in cli("simulate", "study.toml", "--days", 30).err


def test_list_shows_models_studies_and_parameters(cli):
    listing = cli("list").out
    assert all(name in listing for name in ("kemp-benedict", "laissez-faire", "italy"))
    assert ["lambda"] in [
        row["name"] for row in cli("list", "giuli-maugeri", "--json").summary["parameters"]
    ]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("flashel:lockdown", 2, "Did you mean 'flaschel'"),
        ("flaschel:lokdown", 2, "Did you mean 'lockdown'"),
        ("lu:lockdown --set thta=0.5", 2, "Did you mean 'theta'"),
        ("giuli-maugeri:m1 --set alpha=1.5", 2, "upper bound 1"),
        ("giuli-maugeri:m1 --set alpha=nan", 2, "finite"),
        ("giuli-maugeri:m1 --days 0", 2, "--days"),
        ("eichenbaum --news tax=0.3", 2, "WHEN:NAME=VALUE"),
        ("eichenbaum --news 30:tax=Window(a)", 2, "values, start, end"),
        ("eichenbaum --news 300:tax=0.3", 2, "weeks 0 to 249"),
        ("absent.py:Model", 2, "no model file"),
        ("giuli-maugeri:m1 --set alpha=1 --set eta=1", 1, "on day 61"),
    ],
)
def test_errors_are_explained(cli, arguments, code, message):
    run = cli("simulate", *arguments.split())
    assert run.code == code
    assert message in run.err


def test_a_mistake_in_a_users_model_names_its_line(cli):
    Path("mine.py").write_text(
        "import epijax\n"
        "class Mine(epijax.DailyModel):\n"
        "    rate: float = 0.5\n"
        "    def initial(self): return {'infected': 1}\n"
        "    def step(self, t, state): return {'infected': self.rat * state['infected']}\n"
    )
    run = cli("simulate", "mine.py:Mine", "--set", "rate=0.1")
    assert run.code == 2
    assert "mine.py, line 5: AttributeError" in run.err
    assert "Did you mean 'Mine'" in cli("simulate", "mine.py:Mina").err


def test_news_comes_from_a_study_or_an_option_and_is_repeated(cli):
    Path("mine.py").write_text(
        "import epijax\n"
        "class Mine(epijax.DailyModel):\n"
        "    rate: float = 1.0\n"
        "    days = 8\n"
        "    def initial(self): return {'infected': 0}\n"
        "    def step(self, t, state): return {'infected': self.rate + state['infected']}\n"
    )
    Path("study.toml").write_text(
        "model.name = 'mine.py:Mine'\n"
        "[simulate.news.2]\n"
        "rate = { kind = 'window', values = 3, start = 0, end = 7 }\n"
    )
    ways = {
        "a": ["mine.py:Mine", "--news", "2:rate=Window(3, 0, 7)", "--news", "5:rate.end=5"],
        "b": ["study.toml", "--news", "5:rate.end=5"],
        "c": ["b"],
    }
    for folder, arguments in ways.items():
        assert cli("simulate", *arguments, "--out", folder).code == 0
        assert epijax.load_result(folder).trajectory["rate"].tolist() == [1, 1, 3, 3, 3, 0, 0, 0]
