"""`epijax simulate`."""

import re
from typing import Annotated, Any

from typer import Argument, Option

from epijax.cli.options import OutputFlags, Settings, parse_settings
from epijax.cli.terminal import deliver
from epijax.runtime.errors import InputError


def simulate(
    runs: Annotated[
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
) -> None:
    """Run scenarios of a model."""
    from epijax.studies.run.simulate import run_simulations, study_to_simulate

    changes, learnt = parse_settings(settings), _parse_news(news or [])
    studies = {run: study_to_simulate(run, learnt).with_settings(changes) for run in runs}
    deliver("simulate", runs[0], output, lambda _: run_simulations(studies, days))


def _parse_news(texts: list[str]) -> dict[str, dict[str, Any]]:
    news: dict[str, dict[str, Any]] = {}
    for text in texts:
        match = re.fullmatch(r"\s*([\d.-]+)\s*:([^=]+=.*\S)\s*", text)
        if not match:
            raise InputError(f"--news takes WHEN:NAME=VALUE, like 30:tax=0.3, not '{text}'.")
        news.setdefault(match[1], {}).update(parse_settings([match[2]]))
    return news
