"""The section `[sample]`. Every key is optional, so any study with `[fit]` can be sampled."""

from epijax.inference.options import SampleOptions
from epijax.studies.schema.fitting import TargetTable
from epijax.studies.schema.priors import PriorSection


class SampleSection(SampleOptions):
    also_free: list[str] = []
    targets: list[TargetTable] = []
    otherwise: list[TargetTable] = []
    priors: dict[str, PriorSection] = {}
