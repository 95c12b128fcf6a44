"""What one policy for several places does in each, and how it moves with a study's variants."""

from typing import Any

import numpy as np
import pandas as pd

from epijax.inference.fit.calibration import Aggregate, Calibration
from epijax.inference.fit.multistart import refit
from epijax.inference.fit.result import Fit
from epijax.model.axes import split_element
from epijax.model.base import Model
from epijax.model.places import apart
from epijax.policy.optimise import optimise
from epijax.policy.result import Policy
from epijax.report.optimise import NOTHING
from epijax.report.policy_places import PlacePaths, headline
from epijax.runtime.errors import InputError
from epijax.runtime.progress import track
from epijax.solve.simulation import simulate
from epijax.studies.places import names_several
from epijax.studies.policy_setting import OBSERVED, Setting, build_controls
from epijax.studies.problems import build_problem
from epijax.studies.study import Study, required


def variants_of(study: Study) -> dict[str, Study]:
    """Checked before anything is fitted. One place has no use for them."""
    variants = {}
    for name, changes in study.fit.variants.items() if study.fit and names_several(study) else ():
        if not isinstance(data := changes.get("data", {}), dict) or data.keys() - {"lag"}:
            raise InputError(f"The variant '{name}' may change only the lag of [data].")
        try:
            variants[name] = study.changed({(key,): value for key, value in changes.items()})
        except InputError as error:
            raise InputError(f"The variant '{name}' cannot be used. {error}") from None
    return variants


def assumptions(study: Study, variants: dict[str, Study], stated: Calibration) -> pd.DataFrame:
    """A row for the study and for each variant: the main estimates, and the best policy at them."""
    rows = {"as stated": _under(study, stated.best, stated.model)} if variants else {}
    for name, variant in track(variants.items(), "Other assumptions", len(variants)):
        problem = build_problem(variant, stated.best.problem.data)
        best = refit(problem, stated.best, required(variant.fit, "fit").starts, variant.seed)
        (whole := Aggregate(problem, best.models)).set_economy(stated.economy)
        rows[name] = _under(variant, best, whole.model)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("assumption")


def by_place(policy: Policy, result: Calibration) -> PlacePaths:
    """Of the first target's output."""
    output, _ = split_element(result.best.problem.targets[0].output)

    def paths(model: Model) -> np.ndarray:
        cases = [model]
        if policy.problem.draws:
            selection, rows = policy.problem.draws
            cases += [selection.write(model, row) for row in rows]
        runs = np.array([simulate(apart(case), outputs=[output])[output] for case in cases])
        return runs.reshape(*runs.shape[:3], -1).sum(axis=-1)

    each = {label: paths(model) for label, model in _compared(policy, result.model).items()}
    return PlacePaths(result.best.problem, output, each)


def _compared(policy: Policy, observed: Model) -> dict[str, Model]:
    nothing = policy.problem.levers.released(observed := policy.problem.extended(observed))
    return {"the chosen policy": policy.model, OBSERVED: observed, NOTHING: nothing}


def _under(study: Study, best: Fit, whole: Model) -> dict[str, Any]:
    section = required(study.optimise, "optimise")
    controls, _ = build_controls(study, Setting(whole))
    options = section.model_dump(include={"at_most", "at_least", "run_off", "starts"})
    policy = optimise(whole, controls, section.objective, **options, seed=study.seed)
    row = headline(best)["estimate"].to_dict()
    row |= {f"mean {name}": float(np.mean(values)) for name, values in policy.controls.items()}
    for label, model in _compared(policy, whole).items():
        row |= {f"{cost}: {label}": x for cost, x in policy.problem.score(model).costs.items()}
    return row | {"converged": best.converged and policy.converged}
