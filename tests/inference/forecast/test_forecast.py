"""A user's own model, on synthetic data that it made itself."""

import dataclasses
import datetime as dt
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax.datasets.observations import Dated
from epijax.datasets.reports import Reports
from epijax.inference.forecast import guards, weeks
from epijax.inference.forecast.known import KnownSeries
from epijax.inference.forecast.nowcast import Nowcast
from epijax.inference.forecast.plan import plan_of
from epijax.inference.forecast.scores import covers

START, DAYS, LAG, DELAY = dt.date(2021, 1, 4), 210, 5, 6
ORIGIN = dt.date(2021, 5, 10)
SETTINGS = epijax.ForecastSettings(
    drift={"beta": 0.08}, delays={"deceased": DELAY}, reporting={}, weeks=22
)


class Sird(epijax.DailyModel):
    population: epijax.Scalar = epijax.parameter(1e9, "people", bounds=(1, np.inf))
    initial_infected: epijax.Scalar = epijax.parameter(2e4, "seed", bounds=(0, np.inf))
    beta: epijax.Scalar = epijax.parameter(0.3, "contacts", bounds=(0, 2), typical=(0, 1))
    fatality: epijax.Scalar = epijax.parameter(0.01, "deaths", bounds=(0, 1), typical=(0, 0.05))
    closure: epijax.Scalar = epijax.parameter(0, "policy", bounds=(0, 1))

    def initial(self):
        return {"infected": self.initial_infected, "cases": self.initial_infected, "deceased": 0}

    def contacts(self, t):
        return 1 - 0.6 * self.closure

    def step(self, t, state):
        susceptible = 1 - state["cases"] / self.population
        new = self.beta * self.contacts(t) * susceptible * state["infected"]
        return {
            "infected": 0.8 * state["infected"] + new,
            "cases": state["cases"] + new,
            "deceased": state["deceased"] + 0.2 * self.fatality * state["infected"],
        }


class Seasonal(Sird):
    def contacts(self, t):
        return (1 - 0.6 * self.closure) * (1 + 0.2 * jnp.sin(t / 25))


def outbreak(seed=0, step=0.08, kind=Sird):
    """The data, with deaths reported late, and the policy index that lies behind them."""
    rng = np.random.default_rng(seed)
    index = np.where(np.arange(DAYS) < 100, 0.5, 0.55)
    walk = np.interp(np.arange(DAYS) / 7, np.arange(31), step * rng.normal(size=31).cumsum())
    beta = epijax.Series(0.3 * np.exp(walk - walk.mean()), 0)
    run = epijax.simulate(kind(days=DAYS, beta=beta, closure=epijax.Series(index, LAG)))
    delays = np.bincount(rng.gamma(4, DELAY / 4, 100_000).round().astype(int)) / 100_000
    daily = {name: np.diff(run[name], prepend=run[name][0]) for name in ("cases", "deceased")}
    daily["deceased"] = np.convolve(daily["deceased"], delays)[:DAYS]
    series = {name: rng.poisson(means).cumsum() for name, means in daily.items()}
    return epijax.Observations(START, series, 1e9, policy={"index": Dated(START, index)})


def pose(data, kind=Sird, breaks=None):
    model = kind(closure=epijax.Series(data.policy["index"].values, LAG))
    targets = [epijax.Target(name, error="scaled") for name in data.series]
    free = ["beta", "fatality"]
    return epijax.Problem(model, free=free, data=data, targets=targets, breaks=breaks)


def made(problem, **options):
    return epijax.forecast(problem, **{"origin": ORIGIN, "settings": SETTINGS} | options)


def outcomes(forecast, data):
    return weeks.outcomes(data, forecast.dates)


@pytest.fixture(scope="module")
def problem():
    return pose(outbreak())


def test_constant_rates_are_recovered_and_continued():
    data = outbreak(step=0)
    forecast = made(pose(data))
    assert forecast.converged
    assert forecast.lags == {"closure": LAG}
    assert forecast.model.fatality == pytest.approx(0.01, rel=0.05)
    assert forecast.trajectory["beta"][-1] == pytest.approx(0.3, rel=0.02)
    assert forecast.trajectory.dates[-1] == np.datetime64(forecast.dates[-1])
    for name, observed in outcomes(forecast, data).items():
        assert forecast.quantiles[name][:, 11] == pytest.approx(observed, rel=0.1)
        assert (np.diff(forecast.quantiles[name]) > 0).all()


@pytest.mark.long
def test_intervals_cover_outbreaks_whose_transmission_drifts():
    hits = []
    for seed in range(40):
        data = outbreak(seed)
        forecast = made(pose(data), origin="2021-06-07")
        observed = outcomes(forecast, data)["cases"]
        hits.append([covers(forecast.quantiles["cases"], observed, p)[-1] for p in (50, 90)])
    half, most = np.mean(hits, axis=0)
    assert 0.3 <= half <= 0.7  # two and a half binomial standard errors each way
    assert most >= 0.78


def test_a_stricter_policy_lowers_the_forecast_after_its_lag(problem):
    held = made(problem)
    same, strict = (made(problem, policy={"closure": level}) for level in (0.55, 0.9))
    assert (same.quantiles["deceased"] == held.quantiles["deceased"]).all()
    assert (strict.quantiles["deceased"][-1] < 0.7 * held.quantiles["deceased"][-1]).all()
    assert (strict.quantiles["deceased"][:, 11] <= held.quantiles["deceased"][:, 11]).all()
    first = strict.trajectory.dates[np.asarray(strict.trajectory["closure"]) == 0.9][0]
    assert first == np.datetime64(ORIGIN + dt.timedelta(LAG))


@pytest.mark.parametrize("path", [[0.55, 0.9], epijax.Series([0.9], (ORIGIN - START).days + 7)])
def test_a_policy_can_change_after_a_week(problem, path):
    run = made(problem, policy={"closure": path}).trajectory
    assert run.dates[np.asarray(run["closure"]) == 0.9][0] == np.datetime64(
        ORIGIN + dt.timedelta(7 + LAG)
    )


@pytest.mark.long
def test_nothing_from_the_origin_on_can_change_a_forecast(problem):
    data, day, rng = problem.data, (ORIGIN - START).days, np.random.default_rng(0)

    def spoilt(values, top):
        return np.append(values[:day], rng.uniform(0, top, DAYS - day))

    other = dataclasses.replace(
        data,
        series={name: spoilt(values, 1e8) for name, values in data.series.items()},
        policy={"index": Dated(START, spoilt(data.policy["index"].values, 1))},
    )
    hindsight = pose(other, breaks=["2021-04-01", "2021-05-20"])
    hindsight = hindsight.replace(model=hindsight.model.set(fatality=[0.5, 0.1, 0.9]))
    shorter = problem.replace(data=data.between(None, ORIGIN - dt.timedelta(1)))
    settings = dataclasses.replace(SETTINGS, lags={"closure": "auto"})
    first, second = (
        epijax.backtest(each, origins=[ORIGIN], settings=settings) for each in (problem, hindsight)
    )
    expected = first.forecasts[0].to_frame()
    assert expected.equals(second.forecasts[0].to_frame())
    assert expected.equals(epijax.forecast(shorter, settings=settings).to_frame())
    assert first.baselines[0].to_frame().equals(second.baselines[0].to_frame())


@pytest.mark.long
def test_a_backtest_beats_the_baseline_on_the_models_own_data(problem):
    tested = pickle.loads(pickle.dumps(epijax.backtest(problem, settings=SETTINGS)))
    origins = [each.origin for each in tested.forecasts]
    assert origins == [START + dt.timedelta(weeks=week) for week in range(8, 30, 2)]
    assert tested.series == "deceased"
    assert not tested.failures
    assert tested.relative_wis < 0.6
    assert tested.to_frame().loc["deceased", "forecasts"].tolist() == [11, 11, 10, 10, 42]
    assert len(epijax.plot(tested).axes) == 2


def test_gaps_and_falling_totals_do_little_harm(problem):
    series = {name: values.copy() for name, values in problem.data.series.items()}
    series["cases"][95:110] = np.nan
    series["deceased"][90:] -= series["deceased"][90] / 2
    flawed = made(problem.replace(data=dataclasses.replace(problem.data, series=series)))
    clean = made(problem).quantiles["deceased"][:, 11]
    assert flawed.quantiles["deceased"][:, 11] == pytest.approx(clean, rel=0.15)


def test_weeks_without_a_case_give_a_forecast_of_next_to_none(problem):
    none = {name: np.zeros(DAYS) for name in problem.data.series}
    forecast = made(problem.replace(data=dataclasses.replace(problem.data, series=none)))
    assert forecast.converged
    assert (forecast.quantiles["deceased"][:, :17] == 0).all()


def test_a_model_restarts_on_recent_weeks_unless_it_reads_the_clock(problem):
    assert plan_of(problem, None).restarts
    assert not plan_of(pose(problem.data, Seasonal), None).restarts


@pytest.mark.long
def test_a_model_that_reads_the_clock_forecasts_its_own_seasons():
    data = outbreak(step=0, kind=Seasonal)
    settings = dataclasses.replace(SETTINGS, weeks=10)
    forecast = made(pose(data, Seasonal), origin="2021-06-21", settings=settings)
    assert forecast.model.start_date == START
    expected = outcomes(forecast, data)["cases"]
    assert forecast.quantiles["cases"][:, 11] == pytest.approx(expected, rel=0.15)


def test_by_default_transmission_drifts_and_so_does_the_share_of_deaths(problem):
    plan = plan_of(problem, None)
    targets = plan.targets_of(plan.accounts[0], "cases")
    assert list(plan.walks) == ["beta"]
    assert targets["cases"].is_exact
    assert isinstance(targets["deceased"].share, epijax.Walk)
    changes = " ".join(plan.changes("cases"))
    assert "beta drifts" in changes and "share of deceased drifts" in changes
    assert "errors of deceased, cases are of running totals" in changes


def test_the_problems_own_walks_delays_shares_and_errors_stand(problem):
    targets = [
        epijax.Target("deceased", form="weekly", error="poisson", delay=12),
        epijax.Target("cases", form="weekly", error="negative-binomial", share=0.4),
    ]
    plan = plan_of(problem.replace(targets=targets, walks={"beta": epijax.Walk(0.3)}), None)
    posed = plan.targets_of(plan.accounts[0], "cases")
    assert plan.walks == {"beta": epijax.Walk(0.3)}
    assert posed["cases"] == targets[1]
    assert (posed["deceased"].delay, posed["deceased"].error) == (12, "poisson")


def test_the_series_that_answers_soonest_leads_whatever_its_name(problem):
    sizes = {"cases": 1e4, "deceased": 100}
    late = [epijax.Target("cases", delay=20), epijax.Target("deceased")]
    assert plan_of(problem, None).leading(sizes) == "cases"
    assert plan_of(problem.replace(targets=late), None).leading(sizes) == "deceased"
    stated = epijax.ForecastSettings(leading="deceased")
    assert plan_of(problem, stated).leading(sizes) == "deceased"


def reported(problem, **series):
    data = dataclasses.replace(problem.data, series={**problem.data.series, **series})
    return problem.replace(data=data)


@pytest.mark.long
class TestWithDefaultSettings:
    def test_a_steady_model_prevails_on_its_own_data_and_follows_the_policy(self):
        data = outbreak(step=0)
        held, strict = (made(pose(data), settings=None, policy=x) for x in ({}, {"closure": 0.9}))
        assert held.converged and not held.warnings
        assert held.weights["steady"] > 0.9
        for name, observed in outcomes(held, data).items():
            assert held.quantiles[name][:, 11] == pytest.approx(observed, rel=0.15)
            assert strict.quantiles[name][-1, 11] < 0.8 * held.quantiles[name][-1, 11]

    def test_a_rise_goes_on_and_a_stated_policy_still_moves_it(self, problem):
        days = np.arange(DAYS)
        logs = np.sin(days / 27) * (days < 85) + 0.07 * np.maximum(days - 105, 0)
        daily = 1000 * np.exp(np.minimum(logs, 3))
        rising = reported(
            problem, cases=daily.cumsum().round(), deceased=(daily / 100).cumsum().round()
        )
        held, strict = (made(rising, settings=None, policy=x) for x in ({}, {"closure": 0.9}))
        assert held.weights["waves"] > 0.9
        assert (held.quantiles["cases"][:, 11] > 1.2 * daily[118:125].sum()).all()
        assert strict.quantiles["cases"][-1, 11] < 0.7 * held.quantiles["cases"][-1, 11]

    def test_a_backlog_in_the_last_week_is_discounted_with_a_warning(self, problem):
        cases, day = problem.data.series["cases"].copy(), (ORIGIN - START).days - 3
        cases[day:] += 2 * (cases[day] - cases[day - 7])
        clean, dumped = (made(x, settings=None) for x in (problem, reported(problem, cases=cases)))
        assert dumped.quantiles["cases"][0, 11] == pytest.approx(
            clean.quantiles["cases"][0, 11], rel=0.3
        )
        assert "cases for the week to 2021-05-09" in dumped.warnings[0]

    def test_a_stated_trend_holds_as_it_is_given(self, problem):
        def growth(rise):
            trend = epijax.Trend(persistence=0, turning=0, pull=0, lift=0, rise=rise, learn=False)
            forecast = made(waving, settings=epijax.ForecastSettings(trend=trend))
            assert forecast.trend.rise == rise and forecast.weights["waves"] == 1
            return np.diff(np.log(forecast.quantiles["cases"][:, 11]))

        daily = 1000 * np.exp(
            np.sin(np.arange(DAYS) / 60) * np.sign(np.sin(np.arange(DAYS) / 9)) / 8
        )
        waving = reported(problem, cases=daily.cumsum().round())
        assert growth(0.2) - growth(0.0) == pytest.approx(0.2, abs=0.03)

    def test_days_that_are_said_to_be_incomplete_are_left_out(self, problem):
        cases, day = problem.data.series["cases"].copy(), (ORIGIN - START).days - 5
        cases[day:] = cases[day] + (cases[day:] - cases[day]) // 5
        settings = epijax.ForecastSettings(incomplete=5)
        late, clean = (
            made(x, settings=settings) for x in (reported(problem, cases=cases), problem)
        )
        assert late.to_frame().equals(clean.to_frame())
        assert "last 5 day(s) are left out" in " ".join(late.notes)

    def test_a_monday_may_follow_data_that_end_on_saturday(self, problem):
        short = problem.replace(data=problem.data.between(None, "2021-05-08"))
        monday, sunday = made(short, settings=None), epijax.forecast(short)
        assert (monday.origin, monday.dates[0]) == (ORIGIN, dt.date(2021, 5, 15))
        assert monday.quantiles["cases"] == pytest.approx(sunday.quantiles["cases"], rel=0.02)

    def test_places_learn_together_and_one_may_fail(self, problem):
        places = [dataclasses.replace(outbreak(x, 0.3), place=name) for x, name in enumerate("AB")]
        places.append(dataclasses.replace(problem.data.between(None, "2021-03-01"), place="C"))
        together, alone = (made(x, settings=None) for x in ([*map(pose, places)], pose(places[0])))
        assert (list(together), list(together.failures)) == (["A", "B"], ["C"])
        assert set(together.to_frame()["location"]) == {"A", "B"}
        assert together["A"].scales != alone.scales
        assert together["A"].quantiles["cases"][0, 11] == pytest.approx(
            alone.quantiles["cases"][0, 11], rel=0.1
        )
        assert len(epijax.plot(together).axes) == 2

    def test_admissions_are_a_share_of_cases_if_the_model_has_none(self, problem):
        admitted = reported(problem, admissions=np.round(problem.data.series["cases"] / 300))
        forecast = made(admitted, settings=None)
        observed = outcomes(forecast, admitted.data)["admissions"]
        assert forecast.quantiles["admissions"][0, 11] == pytest.approx(observed[0], rel=0.2)
        assert set(forecast.to_hubverse()["target"]) == {"inc case", "inc death", "inc hosp"}


@pytest.mark.parametrize(
    ("median", "own_run", "is_far"),
    [(900, None, False), (40_000, None, True), (40_000, 30_000, False), (20, 600, True)],
)
def test_a_forecast_far_from_the_reports_and_the_model_has_a_warning(median, own_run, is_far):
    days = np.arange(1.0, 71)
    known = KnownSeries(Reports.of("count", days, 100 + 0 * days, start=days - 1), Nowcast())
    quantiles = median * np.geomspace(0.5, 2, 23)[None]
    found = guards.far_out("cases", known, quantiles, [ORIGIN], own_run and np.array([own_run]))
    assert any("lies far outside the last 8 weeks" in text for text in found) == is_far


class Weekly(Sird):
    time_unit = "week"


class Aged(Sird):
    axes = {"age": ("young", "old")}
    initial_infected: epijax.Scalar = epijax.parameter(1e4, "seed", bounds=(0, np.inf), axes="age")

    def initial(self):
        return super().initial() | {"deceased": 0 * self.initial_infected}

    def step(self, t, state):
        infected = state["infected"]
        new = self.beta * self.contacts(t) * jnp.array([[0.8, 0.6], [0.2, 0.4]]) @ infected
        return {
            "infected": 0.8 * infected + new,
            "cases": state["cases"] + new,
            "deceased": state["deceased"] + self.fatality * jnp.array([0.05, 0.5]) * infected,
        }


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "label"), [(Weekly(days=40), "cases"), (Aged(days=DAYS), "cases[old]")]
)
def test_models_in_weeks_and_with_groups_forecast_their_own_runs(model, label):
    model = model.set(start_date=START, closure=0.5)
    run = epijax.simulate(model)
    ends = (run.dates - run.dates[0]).astype(float)
    axes = {"age": ("young", "old")} if "[" in label else None
    reports = {
        x: Reports.of("total", ends, np.round(run[x]), axes=axes) for x in ("cases", "deceased")
    }
    data = epijax.Observations.from_reports(reports, START, population=1e9)
    targets = [epijax.Target(name, error="scaled") for name in reports]
    problem = epijax.Problem(
        type(model)(closure=0.5), free=["beta", "fatality"], data=data, targets=targets
    )
    tested = epijax.backtest(problem, origins=["2021-06-08"])
    scores = tested.scores.query("series == @label")
    assert not tested.failures and len(scores) == 4
    assert scores["median"].to_numpy() == pytest.approx(scores["observed"].to_numpy(), rel=0.1)
    strict = epijax.forecast(problem, origin="2021-06-08", policy={"closure": 1})
    assert strict.quantiles[label][-1, 11] < 0.8 * scores["median"].iloc[-1]
    assert len(epijax.plot(strict).axes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be greater than or equal to 1"),
        ({"origin": "2021-01-10"}, "must lie from 2021-01-26"),
        ({"origin": "2022-01-01"}, "a week after they end"),
        ({"policy": {"closure": 2}}, "above its upper bound 1"),
        ({"policy": {"beta": 0.1}}, "beta is estimated"),
        ({"policy": {"closur": 0.1}}, "Did you mean 'closure'"),
        ({"settings": epijax.ForecastSettings(drift={"days": 1})}, "cannot drift"),
        ({"settings": epijax.ForecastSettings(delays={"decesed": 1})}, "Did you mean 'deceased'"),
        ({"settings": epijax.ForecastSettings(series=["infected"])}, "no series to forecast"),
        ({"settings": epijax.ForecastSettings(reversion={"closure": 1})}, "drifting parameter"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    with pytest.raises(epijax.InputError, match=message):
        made(problem, **options)
