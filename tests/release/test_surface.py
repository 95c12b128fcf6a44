"""Every name, argument, parameter, flag and study key that a release documents still exists."""

import json
import pkgutil
import tomllib

import jax
import numpy as np
import pytest

import epijax
from epijax.cli.app import app
from epijax.studies.study import Study
from tests.release import surface
from tests.release.records import FIRST, RELEASES, SECOND, unpacked

PYTHON = {x: tomllib.loads((x / "python.toml").read_text("utf-8")) for x in RELEASES}
MODELS, COMMANDS, STUDY_KEYS = (
    {x: json.loads((x / f"{name}.json").read_text("utf-8")) for x in RELEASES}
    for name in ("models", "commands", "study-keys")
)
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda x: x.name)


def entries(records, prefix=""):
    return [
        pytest.param(name, entry, id=f"{release.name}-{name}")
        for release, record in records.items()
        for name, entry in record.items()
        if name.startswith(prefix)
    ]


@pytest.mark.parametrize(("owner", "members"), entries(PYTHON, "epijax"))
def test_python_names_and_arguments_are_kept(owner, members):
    assert not surface.member_breaks(pkgutil.resolve_name(owner), members)


def test_errors_keep_their_base_classes():
    assert {ValueError, epijax.EpijaxError} < set(epijax.InputError.__mro__)
    assert {RuntimeError, epijax.EpijaxError} < set(epijax.ComputationError.__mro__)


@pytest.mark.parametrize(("name", "record"), entries(MODELS))
def test_parameters_options_and_scenarios_are_kept(name, record):
    assert not surface.model_breaks(getattr(epijax.models, record["class"]), record)


@pytest.mark.long
@pytest.mark.parametrize(("name", "record"), entries(MODELS))
def test_outputs_are_kept(name, record):
    run = jax.eval_shape(epijax.simulate, getattr(epijax.models, record["class"])())
    assert not set(record["outputs"]) - set(run.outputs)


@each_release
def test_commands_and_flags_are_kept(release):
    assert not surface.command_breaks(surface.commands(app), COMMANDS[release])


@each_release
def test_study_keys_are_kept(release):
    now = surface.study_keys(Study.model_json_schema())
    assert not surface.study_key_breaks(now, STUDY_KEYS[release])


@pytest.mark.parametrize(("release", "count"), [(FIRST, 16), (SECOND, 19)])
def test_models_and_ready_made_studies_keep_their_names(cli, release, count):
    listed = cli("list", "--json").summary
    assert not MODELS[release].keys() - {row["model"] for row in listed["models"]}
    released = {path.stem for path in (release / "studies" / "ready-made").glob("*.toml")}
    assert len(released) == count
    assert not released - {row["study"] for row in listed["studies"]}


class Sir(epijax.DailyModel):
    beta: epijax.Scalar = epijax.parameter(0.3, "transmission", bounds=(0.1, 0.6))
    lockdown: epijax.Scalar = epijax.parameter(0, "contacts avoided", bounds=(0, 1))
    days = 42

    def initial(self):
        return {"infected": 300.0}

    def step(self, t, state):
        return {"infected": state["infected"] * (0.7 + self.beta * (1 - self.lockdown))}


@pytest.mark.long
def test_results_without_a_public_class_keep_their_attributes():
    data = epijax.load_problem("demo", end="2020-03-29").data
    targets = [epijax.Target("infected", error="log")]
    problem = epijax.Problem(Sir(), free="beta", data=data, targets=targets)
    best = epijax.fit(problem, starts=2)
    policy = epijax.optimise(
        Sir(beta=0.5), "lockdown", {"mean(lockdown)": 1}, at_most={"infected": 600}, starts=1
    )
    results = {
        "the result of find_breaks": epijax.find_breaks(problem, segments=1),
        "the result of profile": epijax.profile(best, "beta", points=2),
        "the result of load_result": epijax.load_result(FIRST / "results" / "fit"),
        "a fit's uncertainty": best.uncertainty,
        "a policy's limit": policy.limits[0],
        "epijax.Problem": problem,
        "epijax.Fit": best,
        "epijax.Policy": policy,
    }
    assert_kept(results, PYTHON[FIRST])


@pytest.mark.long
def test_joint_results_keep_their_attributes_and_shapes(tmp_path):
    problem = epijax.load_problem(unpacked(SECOND, "fit-together", tmp_path))
    best = epijax.fit(problem, starts=2)
    posterior = epijax.load_result(unpacked(SECOND, "sample-together", tmp_path)).posterior()
    np.savetxt(tmp_path / "contacts.csv", [[2, 1], [1, 3]], delimiter=",")
    (tmp_path / "ages.csv").write_text("age,population\n0,500\n40,500\n")
    contacts = epijax.datasets.load_contacts(tmp_path / "contacts.csv", tmp_path / "ages.csv")
    results = {
        "a problem of several places": problem,
        "a joint fit": best,
        "a joint posterior": posterior,
        "a series' reports": problem.data[0].reports("cases"),
        "contact matrices": contacts,
    }
    assert_kept(results, PYTHON[SECOND])
    assert [x.data.place for x in problem.places] == problem.names == ["Alder", "Birch", "Cedar"]
    for values in (best.parameters, best.standard_errors):
        assert {name: x.shape for name, x in values.items()} == {"b": (3, 1), "mu": (1,)}
    assert best.to_frame().index.names == ["place", "parameter"]
    assert len(best.models_at(best.draws(2)[1])) == len(posterior.models) == 3
    assert epijax.plot(best).axes and epijax.plot(posterior).axes


def assert_kept(results, record):
    assert {name for name in record if not name.startswith("epijax")} <= results.keys()
    for name, result in results.items():
        assert not surface.member_breaks(result, record[name]), name


class TestTheGuardItself:
    @pytest.mark.parametrize(
        ("function", "breaks"),
        [
            (lambda a, b=1, *, c=2, d=3: 0, []),
            (lambda a=0, b=1, new=0, c=2, *, d=4, newer=0: 0, []),
            (lambda a, b=1, *, d=3: 0, ["c is gone"]),
            (lambda a, b=1, *, d=3, **others: 0, ["c is gone"]),
            (lambda a, new=0, b=1, *, c=2, d=3: 0, ["b has moved"]),
            (lambda a, *, b=1, c=2, d=3: 0, ["b is now keyword-only"]),
            (lambda a, /, b=1, *, c=2, d=3: 0, ["a is now positional-only"]),
            (lambda a, b=1, *, c=2, d: 0, ["d is now required"]),
            (lambda a, b=1, *, c=2, d=3, e: 0, ["e is new and required"]),
            (lambda a, b=1, *, c=5, d=3: 0, ["the default of c was 2, and is 5"]),
        ],
    )
    def test_it_tells_a_broken_signature_from_an_extended_one(self, function, breaks):
        assert surface.signature_breaks(function, "a, b=1, *, c=2, d=...") == breaks

    def test_it_misses_a_public_argument(self, monkeypatch):
        def fit(problem, *, starts=32, seed=0, optimiser=None, steps=500): ...

        monkeypatch.setattr(epijax, "fit", fit)
        assert surface.member_breaks(epijax, PYTHON[FIRST]["epijax"]) == ["fit(): polish is gone"]

    def test_it_misses_an_attribute(self):
        assert surface.member_breaks(epijax.Problem, ["data", "colour"]) == ["colour is gone"]

    def test_it_misses_a_parameter_and_a_scenario(self):
        record = {"values": {"beta": 0.4, "mu": 1}, "symbols": {}, "choices": {}}
        assert surface.model_breaks(Sir, record | {"scenarios": ["shut"]}) == [
            "scenario shut is gone",
            "the default of beta was 0.4, and is 0.3",
            "mu is gone",
        ]

    def test_it_misses_a_flag(self):
        now = surface.commands(app)
        del now["fit"]["flags"]["--starts"]
        assert surface.command_breaks(now, COMMANDS[FIRST]) == ["fit --starts is gone"]

    def test_it_misses_a_study_key_and_a_word(self):
        now = surface.study_keys(Study.model_json_schema())
        del now["optimise.controls.every"]
        now["fit.targets.error"]["words"].remove("log")
        now["fit.new"] = now["new.table.key"] = {"required": True}
        assert surface.study_key_breaks(now, STUDY_KEYS[FIRST]) == [
            "optimise.controls.every is gone",
            "fit.targets.error cannot be log",
            "fit.new is now required",
        ]
