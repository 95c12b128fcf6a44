"""A model with groups through fit, profile, find_breaks and sample."""

import datetime as dt

import numpy as np
import pytest

import epijax
from epijax import Observations, Piecewise, Problem, Target
from epijax.datasets.reports import Reports
from epijax.inference.observation.groups import mixing
from epijax.model.axes import Axis
from tests.inference.toys import START
from tests.model.strata import Ages, Whole

AGES = ("young", "middle", "old")
MU = np.array([0.0005, 0.002, 0.01])
TARGETS = [Target("deceased", error="poisson", form="weekly")]


def deaths(model, labels=AGES):
    """Exact synthetic totals, with their groups in the order of `labels`."""
    values = np.asarray(epijax.simulate(model)["deceased"])[:, [AGES.index(x) for x in labels]]
    reports = Reports.of("total", np.arange(len(values)), values, axes={"band": labels})
    return Observations.from_reports({"deceased": reports}, START)


@pytest.fixture(scope="module")
def best():
    data = deaths(Ages(mu=MU), ("old", "young", "middle"))
    return epijax.fit(Problem(Ages(), free=["beta", "mu"], data=data, targets=TARGETS), starts=8)


def test_axes_are_matched_by_label_and_summed_where_the_data_lack_them():
    age, sex = Axis("age", AGES), Axis("sex", ("f", "m"))
    values = np.arange(6.0).reshape(3, 2)
    by_sex = Axis("gender", ("m", "f"))
    assert (values.ravel() @ mixing((age, sex), (by_sex,), "x")).tolist() == [9, 6]
    found = values.ravel() @ mixing((age, sex), (by_sex, age), "x")
    np.testing.assert_array_equal(found.reshape(2, 3), values.T[::-1])


@pytest.mark.parametrize("axes", [{"age": ["young", "old"]}, None])
def test_other_groups_are_refused_with_both_shapes(axes):
    data = Observations.at_times([0, 1, 2], {"infected": np.ones((3, 2))}, axes=axes)
    with pytest.raises(epijax.InputError, match=r"infected has shape \(3,\).*has shape \(2,\)"):
        Problem(Ages(), free="beta", data=data, targets=[Target("infected", error="log")])


def test_each_group_starts_from_its_own_report():
    class Seeded(Ages):
        initial_infected: epijax.Scalar = epijax.parameter(1, "", bounds=(0, np.inf), axes="age")

    rows = np.tile([30.0, 10, 20], (4, 1))
    data = Observations.at_times(range(4), {"infected": rows}, axes={"age": ["old", *AGES[:2]]})
    problem = Problem(
        Seeded(), free="beta", data=data, targets=[Target("infected[old]", error="log")]
    )
    assert problem.model.initial_infected.tolist() == [10, 20, 30]
    assert problem.objective.terms[0].observed.tolist() == [30] * 4


@pytest.mark.long
def test_each_groups_rate_comes_back_under_its_label(best):
    table = best.to_frame()
    assert list(table.index) == ["beta", "mu[young]", "mu[middle]", "mu[old]"]
    np.testing.assert_allclose(table["estimate"], [0.3, *MU], rtol=1e-4)
    row, found = table.loc["mu[old]"], epijax.profile(best, "mu[old]")
    np.testing.assert_allclose(found.interval, [row["lower"], row["upper"]], rtol=1e-4)
    assert epijax.plot(best).axes[0].get_title("left") == "Weekly deceased: old"


@pytest.mark.long
def test_equal_groups_fit_as_the_whole_does():
    counts = np.random.default_rng(0).poisson(np.diff(epijax.simulate(Whole())["deceased"]))
    data = Observations(START, {"deceased": np.append(0, np.cumsum(counts))})
    ages, whole = (
        epijax.fit(Problem(model, free="beta", data=data, targets=TARGETS), starts=4)
        for model in (Ages(), Whole())
    )
    assert ages.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-9)
    np.testing.assert_allclose(
        ages.to_frame().iloc[0, :4].tolist(), whole.to_frame().iloc[0, :4].tolist(), rtol=1e-6
    )


@pytest.mark.long
def test_the_break_in_an_array_is_found():
    truth = Ages(days=60, lockdown=Piecewise([[0, 0, 0], [0.2, 0.4, 0.6]], [30]))
    targets = [Target("deceased", error="log-normal", form="daily", sd=0.1)]
    problem = Problem(Ages(), free="lockdown", data=deaths(truth), targets=targets)
    found = epijax.find_breaks(problem, segments=2).best
    assert found.problem.breaks == [START + dt.timedelta(30)]
    np.testing.assert_allclose(found.parameters["lockdown"], truth.lockdown.values, atol=1e-4)


@pytest.mark.long
def test_a_posterior_keeps_the_labels(best, tmp_path):
    epijax.sample(best.problem, start=best, method="laplace", draws=100).save(tmp_path / "p.nc")
    posterior = epijax.Posterior.load(tmp_path / "p.nc", best.problem)
    assert list(posterior.to_frame().index) == list(best.to_frame().index)
    mu = posterior.to_arviz().posterior["mu"]
    assert float(mu.sel(age="old").mean()) == pytest.approx(0.01, rel=0.01)
    assert set(posterior.bands(["infected"])["output"]) == {f"infected[{age}]" for age in AGES}
    assert len(epijax.plot(posterior).axes) == 3
