"""`epijax init`: a commented study, filled in from the user's file."""

import json
import os
from collections.abc import Collection
from pathlib import Path

import jinja2

from epijax.datasets import load
from epijax.datasets.observations import Observations
from epijax.datasets.read.tables.periods import usual_step
from epijax.inference.forecast.plan import ADMITTED
from epijax.model.parameters import Parameter, declarations
from epijax.runtime.errors import InputError
from epijax.solve.simulation import output_names
from epijax.studies.model_files import model_class
from epijax.studies.schema import DataSection


def write_study(path: Path, model_name: str, given: DataSection) -> str:
    """Write the study, never over an existing file, and say what to do next."""
    if path.suffix != ".toml":
        raise InputError(
            f"A study's name ends in .toml, unlike {path}. Give your data with --cases."
        )
    model = model_class(model_name)()
    declared, outputs = declarations(model), output_names(model)
    data = None
    if given.cases or given.country or given.region:
        indices = ["containment"] if given.policy else []
        data = load(**given.reading(), policy=given.policy, indices=indices)
    series = [
        name for name in (data.series if data else ("infected", "deceased")) if name in outputs
    ]
    shares = _as_share(data, outputs) if data and not series else {}
    series = series or [*shares]
    if not series:
        raise InputError(
            f"The model reports none of the file's columns. It has: {', '.join(outputs)}. "
            "Say which of them a column holds with --column, as in new_cases=HEADING."
        )
    # A stock of infected says all that cumulative cases and recoveries would.
    series = [n for n in series if "infected" not in series or n not in ("cases", "recovered")]
    # Parameters that declare where to search are the ones that their author expects to be fitted.
    rates = {name: entry for name, entry in declared.items() if isinstance(entry, Parameter)}
    free = (
        ["b", "mu"] if model_name == "giuli-maugeri" else [n for n in rates if rates[n].typical][:2]
    )

    if shares:  # Such a series says nothing of deaths.
        free = [name for name in free if name != "mu"]

    def relative(file: str | Path) -> str:
        return Path(os.path.relpath(file, path.parent)).as_posix()

    files = [relative(file) for file in given.cases or ()] or ([] if data else ["cases.csv"])
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False)
    text = environment.get_template("template.toml.jinja").render(
        name=path.name,
        model=relative(model_name) if ".py:" in model_name else model_name,
        cases=files[0] if len(files) == 1 else files,
        policy=given.policy and relative(given.policy),
        given=given,
        data=data,
        counted={name: bool(data and _are_counts(data, name)) for name in series},
        shares=shares,
        share=ADMITTED,
        free=free or [n for n in rates if n != "population" and not n.startswith("initial_")][:1],
        has_index="eta" in rates and "kappa1" in rates,
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path} exists already. Name another file: epijax init other.toml"
        ) from None
    todo = "Look it over" if data and data.population else "Fill in its [data] section"
    return f"Wrote {path}. {todo}, then run: epijax fit {path}"


def _as_share(data: Observations, outputs: Collection[str]) -> dict[str, str]:
    """The first series of hospital patients, with the output of which it is a share."""
    for name in data.series:
        output = "cases" if name.endswith("admissions") else "infected"
        if output in outputs and name.endswith(("admissions", "hospitalised", "ward", "icu")):
            return {name: output}
    return {}


def _are_counts(data: Observations, name: str) -> bool:
    """Whether each report is best compared with the model over its own interval."""
    reports = data.reports(name)
    is_sparse = reports.kind == "total" and usual_step(reports.end) > 1
    return reports.kind == "count" or reports.since is not None or is_sparse
