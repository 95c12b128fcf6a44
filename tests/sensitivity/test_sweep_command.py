import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import epijax
from epijax.model.summaries import parse_outcomes
from epijax.runtime.progress import listening
from epijax.sensitivity.evaluation import make_evaluator
from epijax.sensitivity.factors import choose_factors
from epijax.studies.building import build_data, build_model
from epijax.studies.problems import build_problem
from epijax.studies.run.sweep import central_model, run_sweep
from epijax.studies.study import load_study

STUDY = f"""
[model]
name = '{Path(__file__).with_name("toys.py")}:Functions'
[sweep]
vary = {{ x1 = [-3, 3], x2 = "typical", x3 = 0.5 }}
outcomes = ["final(root)", "max(plane)"]
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.long
def test_the_demo_gives_a_result_folder_with_its_runs(cli):
    summary = cli("sweep", "demo", "--samples", 1700, "--set", "mu[4]=0.001", "--json").summary
    result = epijax.load_result("results/sweep-demo")
    runs = result.runs()
    assert (summary["runs"], summary["failed"]) == (len(runs), 0) == (1700, 0)
    assert list(runs)[-4:] == ["mu[4]", "peak_infected", "deaths", "ok"]
    assert summary["ranges"]["kappa1[0]"]["centre"] == 0.55
    assert summary["ranges"]["mu[4]"]["upper"] == pytest.approx(0.00105)
    assert summary["outcomes"]["deaths"]["mean"] == pytest.approx(runs["deaths"].mean())
    central = summary["local"]["peak_infected"]["mu[0]"]["at_centre"]
    assert result.trajectory["infected"].max() == pytest.approx(central)
    assert len(result.tables["indices"]) == 30
    assert sorted(path.name for path in result.folder.iterdir()) == summary["files"]
    page = (result.folder / "report.html").read_text("utf-8")
    assert page.count("data:image/svg") == 3
    assert re.search(
        r"peak infected is .*\(90%: .* The parameter \S+ \(.*\) explains the most", page
    )


@pytest.mark.long
@pytest.mark.real_data
def test_italy_is_centred_on_the_papers_own_run():
    study, paper = load_study("italy"), epijax.models.GiuliMaugeri.scenario("m2")
    model = central_model(study, build_data(study))
    assert study.sweep.vary == {"kappa1": 0.1, "kappa2": 0.1, "mu": 0.1}
    days = np.arange(2.0, 733)
    for name in ("kappa1", "kappa2", "mu", "eta"):
        ours, theirs = (jax.vmap(getattr(each, name))(days) for each in (model, paper))
        np.testing.assert_allclose(ours, theirs)


@pytest.mark.long
def test_a_sweep_can_be_centred_on_the_fit():
    study = load_study("demo", {("sweep", "centre"): "fit"}).with_settings({"kappa1[0]": 0.5})
    fitted = build_problem(load_study("demo")).model.set(mu=0.003)
    calibration = SimpleNamespace(model=fitted)
    with mock.patch("epijax.studies.run.sweep.calibrate", return_value=calibration):
        model = central_model(study, None)
    assert model.mu.values.tolist() == [0.003] * 5
    assert model.kappa1.values.tolist() == [0.5, *fitted.kappa1.values[1:]]


@pytest.mark.long
@pytest.mark.parametrize("name", ["flaschel-sweep", "lu-sweep", "kemp-benedict-sweep"])
def test_the_sweep_of_each_paper_fits_its_model(name):
    study = load_study(name)
    model, section = build_model(study), study.sweep
    selection, factors = choose_factors(model, section.vary, section.log)
    make_evaluator(model, selection, parse_outcomes(section.outcomes))
    np.testing.assert_array_equal(factors.present, selection.read(model))
    groups = section.samples / (selection.size + 2)
    assert np.log2(groups).is_integer()


@pytest.mark.long
@pytest.mark.parametrize("design", ["grid", "morris", "derivatives"])
def test_failed_runs_of_a_users_model_are_reported(cli, study, design):
    run = cli("sweep", study, "--design", design, "--samples", 1000, "--set", "edge=-2")
    result = epijax.load_result("results/sweep-study")
    failed = (result.runs(["x1"])["x1"] < -2).sum()
    assert run.code == 0
    assert result.summary["failed"] == failed > 0
    assert f"Warning: {failed} of 1,000 runs failed" in run.out


@pytest.mark.long
def test_a_paths_indices_are_drawn_over_time(cli, study):
    run = cli("sweep", study, "--outcome", "plane", "--outcome", "final(root)", "--samples", 500)
    assert run.code == 0 and "plane varies the most on day" in run.out
    drawn = pd.read_csv("results/sweep-study/figure-2-what-moves-plane.csv")
    assert {"median", "x1", "x2", "x3"} <= set(drawn["series"])


@pytest.mark.long
def test_an_interrupted_command_resumes(cli, study):
    def stop(what, done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), listening(stop):
        run_sweep(load_study(study, {("sweep", "samples"): 70_000}), Path("out"))
    summary = cli("sweep", study, "--samples", 70_000, "--out", "out", "--json").summary
    assert summary["notes"] == ["65,535 runs were taken over from an interrupted sweep."]
    assert not Path("out/.unfinished").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--samples", "1"], "--samples is 1"),
        (["--design", "sobel"], "--design is 'sobel'"),
        (["--device", "tpu"], "Choose from: cpu, gpu"),
        (["--scheduler", "nowhere"], "has no port"),
    ],
)
def test_bad_options_are_named(cli, study, options, message):
    run = cli("sweep", study, *options)
    assert run.code == 2
    assert message in run.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-3, 3]", "[1, 2, 3]", "'sweep.vary.x1' is [1, 2, 3], but should be [lower, upper]"),
        ("outcomes", "outcome", "Did you mean 'outcomes'"),
        (STUDY[STUDY.index("[sweep]") :], "", "no [sweep] section"),
    ],
    ids=["range", "key", "section"],
)
def test_bad_keys_are_named(cli, study, old, new, message):
    study.write_text(STUDY.replace(old, new))
    run = cli("sweep", study, "--samples", 100)
    assert run.code == 2
    assert message in run.err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_a_missing_gpu_is_bad_input_for_every_verb(cli):
    for command in (["sweep", "demo"], ["fit", "demo"], ["simulate", "lu"]):
        run = cli(*command, "--device", "gpu")
        assert run.code == 2
        assert "epijax[cuda]" in run.err
