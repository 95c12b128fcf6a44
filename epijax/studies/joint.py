"""Fitting a study's places together, and then the economy of their whole."""

import dataclasses
from collections.abc import Sequence

from epijax.datasets.observations import Observations
from epijax.inference.fit.joint import JointFit, fit_joint
from epijax.inference.fit.joint_calibration import JointCalibration
from epijax.inference.fit.multistart import fit
from epijax.inference.joint.whole import Whole
from epijax.inference.problem import Problem
from epijax.model.forward import ForwardLooking
from epijax.model.parameters import declarations
from epijax.runtime.errors import InputError
from epijax.studies.places import joint_problem, read_places
from epijax.studies.problems import build_problem
from epijax.studies.study import Study, required

_ECONOMY_STARTS = 4


def fit_places(
    study: Study, data: Sequence[Observations] | None = None, near: JointFit | None = None
) -> JointFit:
    """`near` is the fit of a like study, to start from if it has the same values."""
    problem = joint_problem(study, data or read_places(study), build_problem)
    return fit_joint(problem, required(study.fit, "fit").starts, study.seed, near)


def with_whole(study: Study, best: JointFit) -> JointCalibration:
    """The places' sum, with its economy fitted to the accounts if all have the same ones.

    Raises:
        InputError: If the places do not add up to one model.
    """
    result = JointCalibration(best, Whole(best.problem, best.models[0]))
    model, section, data = result.model, required(study.fit, "fit").economy, best.problem.data
    if not (section and data[0].quarterly and isinstance(model, ForwardLooking)):
        return result
    if any(each.quarterly != data[0].quarterly for each in data):
        note = "The places have accounts of their own, so their whole's economy is not fitted."
        return dataclasses.replace(result, notes=[note])
    # The first place's data bring the accounts and the calendar, and must change nothing else.
    settled = [x for x in declarations(model) if x.startswith("initial_") or x == "start_date"]
    problem = Problem(
        model.set(**{name: getattr(model, name) for name in settled}),
        free=section.free,
        data=dataclasses.replace(data[0], population=None),
        targets=[target for target in section.targets if target.is_in(data[0])] or section.targets,
        varying=section.varying,
        bounds=section.bounds,
    )
    return dataclasses.replace(
        result, economy=fit(problem, starts=_ECONOMY_STARTS, seed=study.seed)
    )


def calibrate_places(study: Study) -> JointCalibration:
    """The joint fit, and the whole if the study has an economy for it."""
    best = fit_places(study)
    if not required(study.fit, "fit").economy:
        return JointCalibration(best)
    try:
        return with_whole(study, best)
    except InputError as error:
        return JointCalibration(best, notes=[f"No economy of the whole is shown. {error}"])
