"""The commands that run a verb. Each imports it only then, so that the others cost nothing."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

from epijax.cli.options import (
    Change,
    DataFlags,
    EstimateFlags,
    HubFlags,
    Outcomes,
    OutputFlags,
    RoleFlags,
    Settings,
    StudyFlags,
    flags_of,
    keys,
    parse_outcomes,
    parse_settings,
    parse_value,
)
from epijax.cli.terminal import deliver
from epijax.inference.forecast.options import BacktestOptions, ForecastOptions
from epijax.inference.options import FitOptions, SampleOptions
from epijax.projection.options import ProjectOptions
from epijax.runtime.errors import InputError
from epijax.sensitivity.options import SweepOptions

FitFlags: TypeAlias = flags_of(FitOptions)  # type: ignore[valid-type]
SampleFlags: TypeAlias = flags_of(SampleOptions)  # type: ignore[valid-type]
ForecastFlags: TypeAlias = flags_of(ForecastOptions)  # type: ignore[valid-type]
BacktestFlags: TypeAlias = flags_of(BacktestOptions)  # type: ignore[valid-type]
Draws = Annotated[
    str | None,
    Option(metavar="N|FILE", help="How many draws of the estimate, or a table of draws."),
]
ProjectFlags: TypeAlias = flags_of(ProjectOptions)  # type: ignore[valid-type]
SweepFlags: TypeAlias = flags_of(SweepOptions)  # type: ignore[valid-type]


def simulate(
    scenarios: Annotated[
        list[str],
        Argument(
            metavar="MODEL:SCENARIO...",
            help="One to run, or several to compare. MODEL may be file.py:Class, or a study.",
        ),
    ],
    output: OutputFlags,
    settings: Settings = None,
    days: Annotated[int | None, Option(metavar="N", help="Run through day N.")] = None,
    news: Annotated[
        list[str] | None,
        Option(metavar="WHEN:NAME=VALUE", help="A setting that nobody expects until that day."),
    ] = None,
    runs: Annotated[
        int | None, Option(metavar="N", min=1, help="Run a flow model so many times by chance too.")
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="N", min=0, help="The same seed gives the same runs.")
    ] = None,
) -> None:
    """Run scenarios of a model."""
    from epijax.studies.run.simulate import run_simulations, study_to_simulate

    changes, learnt = parse_settings(settings), _parse_news(news or [])
    given = {("simulate", "news"): learnt or None, ("simulate", "runs"): runs, ("seed",): seed}
    own = {key: value for key, value in given.items() if value is not None}
    studies = {name: study_to_simulate(name, own).with_settings(changes) for name in scenarios}
    deliver("simulate", scenarios[0], output, lambda _: run_simulations(studies, days))


def _parse_news(texts: list[str]) -> dict[str, dict[str, Any]]:
    news: dict[str, dict[str, Any]] = {}
    for text in texts:
        match = re.fullmatch(r"\s*([\d.-]+)\s*:([^=]+=.*\S)\s*", text)
        if not match:
            raise InputError(f"--news takes WHEN:NAME=VALUE, like 30:tax=0.3, not '{text}'.")
        news.setdefault(match[1], {}).update(parse_settings([match[2]]))
    return news


def fit(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: FitFlags,
    roles: RoleFlags,
    profile: Annotated[
        list[str] | None, Option(metavar="NAME|all", help="Add profile likelihoods.")
    ] = None,
) -> None:
    """Fit a model to data, for one place or many."""
    own = [*flags.changes(), (("fit", "profiles"), "--profile", profile)]
    loaded = source.load(*data.changes(), *roles.changes(), *own)

    from epijax.studies.run.fit import run_fit

    deliver("fit", source.study, output, lambda _: run_fit(loaded))


def sample(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: SampleFlags,
    roles: RoleFlags,
    prior: Annotated[
        bool, Option("--prior", help="Draw from the priors alone, to see what they imply.")
    ] = False,
) -> None:
    """Draw from the posterior. Repeat an interrupted command to resume it."""
    own = flags.changes() + keys("sample", prior=prior or None)
    loaded = source.load(*data.changes(), *own, *roles.changes())

    from epijax.studies.run.sample import run_sample

    # The priors' draws must not replace a posterior in the usual folder.
    suffix = "-prior" if loaded.sample and loaded.sample.prior else ""
    deliver("sample", source.study, output, lambda folder: run_sample(loaded, folder), suffix)


def compare(
    results: Annotated[
        list[Path],
        Argument(metavar="DIR DIR...", help="Results of `sample`, or of `fit`, on the same data."),
    ],
    output: OutputFlags,
) -> None:
    """Rank posteriors by leave-one-out cross-validation, or fits by AIC."""
    from epijax.studies.run.compare import run_compare

    deliver("compare", str(results[0]), output, lambda folder: run_compare(results, folder))


def forecast(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: ForecastFlags,
    hub: HubFlags,
    roles: RoleFlags,
    origin: Annotated[
        str | None, Option(metavar="DATE", help="Use data before it [default: all of them].")
    ] = None,
    future_policy: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]VALUE",
            help="The policy from the origin on: a number, one for each week as a,b,c, or @FILE "
            "for a dated series [default: as last known].",
        ),
    ] = None,
    round: Annotated[
        str | None, Option(metavar="DATE", help="The hub's round [default: the next].")
    ] = None,
    model_id: Annotated[
        str | None, Option(metavar="TEAM-MODEL", help="Names the file for the hub.")
    ] = None,
) -> None:
    """Forecast the coming weeks, as quantiles in the forecast hubs' layout."""
    from epijax.studies.run.forecast import run_forecast, with_policy

    own = [*flags.changes(), *hub.changes()]
    own += keys("forecast", origin=origin, lag=data.lag, round=round, model_id=model_id)
    loaded = source.load(*data.changes(), *roles.changes(), *own)
    paths = (text.rpartition("=") for text in future_policy or [])
    loaded = with_policy(loaded, {name.strip(): parse_value(text) for name, _, text in paths})
    deliver("forecast", source.study, output, lambda _: run_forecast(loaded))


def backtest(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: BacktestFlags,
    hub: HubFlags,
    roles: RoleFlags,
    first_origin: Annotated[
        str | None, Option(metavar="DATE", help="Origins are Mondays from this date.")
    ] = None,
    last_origin: Annotated[str | None, Option(metavar="DATE", help="And up to this one.")] = None,
    against: Annotated[
        Path | None, Option(metavar="FILE", help="A hub model's forecasts, to score beside ours.")
    ] = None,
    anomalies: Annotated[
        Path | None, Option(metavar="FILE", help="A hub's list of weeks that are not scored.")
    ] = None,
    disease: Annotated[
        str | None, Option(metavar="NAME", help="What the counts are of, if --against cannot tell.")
    ] = None,
) -> None:
    """Score forecasts from past dates against the hubs' flat baseline, or another model."""
    from epijax.studies.run.backtest import run_backtest

    own = [
        *keys("backtest", first_origin=first_origin, last_origin=last_origin, disease=disease),
        *flags.changes(),
        *keys("backtest", against=_anchored(against), anomalies=_anchored(anomalies)),
        *keys("forecast", lag=data.lag),
        *hub.changes(),
    ]
    loaded = source.load(*data.changes(), *roles.changes(), *own)
    deliver("backtest", source.study, output, lambda _: run_backtest(loaded))


def _anchored(file: Path | None) -> Path | None:
    return file and file.absolute()


def project(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    flags: ProjectFlags,
    stored: EstimateFlags,
    scenario: Annotated[
        list[str] | None,
        Option(metavar="LABEL:NAME=VALUE", help="A setting of a scenario to run instead; repeat."),
    ] = None,
    outcomes: Outcomes = None,
    act_from: Annotated[
        str | None,
        Option("--from", metavar="DATE|DAY", help="When the scenarios start [default: at once]."),
    ] = None,
    until: Annotated[str | None, Option(metavar="DATE", help="The last day to run.")] = None,
    draws: Draws = None,
) -> None:
    """Run scenarios under every draw of an estimate, and compare them."""
    from epijax.studies.basis import WITH_ESTIMATES
    from epijax.studies.run.project import run_project, with_scenarios

    own = [*flags.changes(), *keys("project", until=until, draws=_parse_draws(draws))]
    own += [(("project", "start"), "--from", act_from and parse_value(act_from))]
    own += [(("project", "outcomes"), "--outcome", parse_outcomes(outcomes))]
    start = {**stored.start(source, WITH_ESTIMATES)}
    if until or flags.days:  # either replaces both
        start |= {("project", "days"): None, ("project", "until"): None}
    loaded = source.load(*_beside(start, data), *own, start=start)
    loaded = with_scenarios(loaded, _parse_scenarios(scenario or []))
    deliver("project", source.study, output, lambda _: run_project(loaded))


def _parse_scenarios(texts: list[str]) -> dict[str, dict[str, Any]]:
    scenarios: dict[str, dict[str, Any]] = {}
    for text in texts:
        if not (match := re.fullmatch(r"\s*([^:]+?)\s*:([^=]+=.*\S)\s*", text)):
            raise InputError(
                f"--scenario takes LABEL:NAME=VALUE, like 'none:doses=0', not '{text}'."
            )
        scenarios.setdefault(match[1], {}).update(parse_settings([match[2]]))
    return scenarios


def _parse_draws(text: str | None) -> int | Path | None:
    if text is None:
        return None
    return int(text) if text.lstrip("-").isdecimal() else Path(text).absolute()


def _beside(start: Mapping[tuple[str, ...], Any], data: DataFlags) -> list[Change]:
    """The options for the data, which a stored estimate has no use for."""
    given = [flag for _, flag, value in data.changes() if value is not None]
    if given and ("estimate", "folder") in start:
        raise InputError(f"{given[0]} would need a new fit. Name the study in place of its result.")
    return data.changes()


def optimise(
    source: StudyFlags,
    data: DataFlags,
    output: OutputFlags,
    stored: EstimateFlags,
    death_weight: Annotated[
        float | None, Option(metavar="W", help="Weight of the share of people who die.")
    ] = None,
    max_infected: Annotated[
        float | None, Option(metavar="SHARE", help="Most infected on any day; 0.05 is 5%.")
    ] = None,
    frontier: Annotated[
        bool, Option("--frontier", help="Also trace a trade-off, as of deaths against output.")
    ] = False,
    run_off: Annotated[
        int | None, Option(metavar="DAYS", help="Days after the last choice that still count.")
    ] = None,
    posterior: Annotated[
        Path | None, Option(metavar="DIR", help="Take draws from a result of `epijax sample`.")
    ] = None,
    draws: Annotated[
        int | None, Option(metavar="N", help="Draws to optimise over; 0 for the best values.")
    ] = None,
) -> None:
    """Choose the policy with the lowest cost, within limits."""
    from epijax.studies.run.optimise import run_optimise
    from epijax.studies.stored import ESTIMATING
    from epijax.studies.study import load_study, required

    if death_weight is not None and death_weight < 0:
        raise InputError(f"--death-weight is {death_weight:g}, but cannot be below 0.")
    if max_infected is not None and not 0 < max_infected <= 1:
        raise InputError(
            f"--max-infected is {max_infected:g}, but must be a share of the population, above 0 "
            "and at most 1. For 5%, give 0.05."
        )
    required(load_study(source.study).optimise, "optimise")
    own = [
        (("optimise", "objective", "deaths"), "--death-weight", death_weight),
        (("optimise", "at_most", "infected_share"), "--max-infected", max_infected),
        (("optimise", "frontier"), "--frontier", frontier or None),
        (("optimise", "run_off"), "--run-off", run_off),
        (("optimise", "uncertainty", "draws"), "--draws", draws),
        (("optimise", "uncertainty", "file"), "--posterior", posterior and posterior.absolute()),
    ]
    # Other data, or other draws, mean that a fit's folder stands for its study alone.
    is_refitted = posterior or any(value is not None for *_, value in data.changes())
    start = stored.start(source, () if is_refitted else ESTIMATING)
    loaded = source.load(*_beside(start, data), *own, start=start)
    deliver("optimise", source.study, output, lambda _: run_optimise(loaded))


def sweep(
    source: StudyFlags,
    output: OutputFlags,
    flags: SweepFlags,
    stored: EstimateFlags,
    outcomes: Outcomes = None,
    draws: Draws = None,
) -> None:
    """Find which parameters move the outcomes. Run it again to resume after an interruption."""
    from epijax.studies.basis import WITH_ESTIMATES
    from epijax.studies.run.sweep import run_sweep
    from epijax.studies.study import load_study, required

    start = stored.start(source, WITH_ESTIMATES)
    if not ((study := load_study(source.study, start)).estimate or draws):
        required(study.sweep, "sweep")
    count = 0 if flags.design and study.estimate and draws is None else _parse_draws(draws)
    own = [
        *keys("sweep", draws=count),
        (("sweep", "outcomes"), "--outcome", parse_outcomes(outcomes)),
    ]
    # Here --set moves the centre after any fit, so it holds nothing.
    loaded = source.load(*flags.changes(), *own, hold=False, start=start)
    deliver("sweep", source.study, output, lambda folder: run_sweep(loaded, folder))


def reproduce(
    output: OutputFlags,
    paper: Annotated[
        str | None, Argument(metavar="[PAPER]", help="A model's name; by default, all of them.")
    ] = None,
) -> None:
    """Recompute a paper's published figures, and redraw its charts."""
    from epijax.reproduce.papers import PAPERS, run_reproductions

    names = [paper] if paper else list(PAPERS)
    deliver("reproduce", paper or "all", output, lambda _: run_reproductions(names))
