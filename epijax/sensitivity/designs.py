"""Where the runs lie in the unit cube."""

import abc
import math
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from epijax.runtime.errors import InputError
from epijax.runtime.options import Seed
from epijax.sensitivity.options import SweepOptions
from epijax.sensitivity.sequences import SobolSequence, shuffled, uniform

Points = Float[np.ndarray, "run factor"]

_MORRIS_LEVELS = 4


class Design(abc.ABC):
    """`groups` groups of `group` runs. An analysis needs all the runs of a group."""

    name: ClassVar[str]

    def __init__(self, width: int, samples: int, seed: int) -> None:
        self.width, self.seed = width, seed
        self.groups = samples // self.group
        if self.groups < 2:
            raise InputError(
                f"The design '{self.name}' needs at least {2 * self.group} samples for "
                f"{width} parameters, not {samples}. Raise samples."
            )

    @property
    def group(self) -> int:
        return 1

    @property
    def runs(self) -> int:
        return self.groups * self.group

    @abc.abstractmethod
    def points(self, groups: range) -> Points:
        """The runs of some groups, in a new array."""


class Sobol(Design):
    name = "sobol"

    def __init__(self, width: int, samples: int, seed: int) -> None:
        super().__init__(width, samples, seed)
        self.sequence = SobolSequence.of(seed, width, self.groups)

    def points(self, groups: range) -> Points:
        return self.sequence.rows(groups)


class Derivatives(Sobol):
    """The same points. Their runs come with derivatives."""

    name = "derivatives"


class LatinHypercube(Design):
    name = "latin"

    def points(self, groups: range) -> Points:
        strata = shuffled(self.seed, groups, self.width, self.groups)
        return (uniform(self.seed, groups, self.width) + strata) / self.groups


class Grid(Design):
    """As many levels as fit, ends included. The first parameters may get one more."""

    name = "grid"

    def __init__(self, width: int, samples: int, seed: int) -> None:
        super().__init__(width, samples, seed)
        if samples < 2**width:
            raise InputError(
                f"A grid of {width} parameters needs at least 2^{width} samples, not {samples:,}. "
                "Raise samples, vary fewer parameters, or use the design 'sobol'."
            )
        self.levels = [max(2, int(samples ** (1 / width)) - 1)] * width
        while True:
            index = self.levels.index(min(self.levels))
            if math.prod(self.levels) // self.levels[index] * (self.levels[index] + 1) > samples:
                break
            self.levels[index] += 1
        self.groups = math.prod(self.levels)

    def points(self, groups: range) -> Points:
        steps = np.unravel_index(np.arange(groups.start, groups.stop), self.levels)
        return np.stack(steps, axis=1) / (np.array(self.levels) - 1)


class Saltelli(Design):
    """A group is a point A, then A with each coordinate in turn taken from a point B, then B."""

    name = "saltelli"

    def __init__(self, width: int, samples: int, seed: int) -> None:
        super().__init__(width, samples, seed)
        self.sequence = SobolSequence.of(seed, 2 * width, self.groups)

    @property
    def group(self) -> int:
        return self.width + 2

    def points(self, groups: range) -> Points:
        a, b = np.hsplit(self.sequence.rows(groups), 2)
        points, each = np.repeat(a[:, None], self.group, axis=1), np.arange(self.width)
        points[:, 1 + each, each] = points[:, -1] = b
        return points.reshape(-1, self.width)


class Morris(Design):
    """A group is a walk on a coarse lattice that moves each coordinate once, in random order."""

    name = "morris"

    @property
    def group(self) -> int:
        return self.width + 1

    def points(self, groups: range) -> Points:
        where, when = np.hsplit(uniform(self.seed, groups, 2 * self.width), 2)
        start = np.floor(where * _MORRIS_LEVELS)
        end = (start + _MORRIS_LEVELS // 2) % _MORRIS_LEVELS
        turn = when.argsort(axis=1)
        moved = turn[:, None] < np.arange(self.group)[:, None]
        walks = np.where(moved, end[:, None], start[:, None])
        return walks.reshape(-1, self.width) / (_MORRIS_LEVELS - 1)


class Given(Design):
    """Draws, which are the parameters' values themselves."""

    name = "draws"

    def __init__(self, rows: Points, seed: int) -> None:
        if len(rows) < 2:
            raise InputError("A sweep needs more than one draw.")
        super().__init__(rows.shape[1], len(rows), seed)
        self.rows = rows

    def points(self, groups: range) -> Points:
        return self.rows[groups.start : groups.stop].copy()


_DESIGNS = {
    kind.name: kind for kind in (Sobol, LatinHypercube, Grid, Saltelli, Morris, Derivatives)
}


def make_design(name: str, width: int, samples: int, seed: int) -> Design:
    options = SweepOptions.checked(design=name, samples=samples)
    return _DESIGNS[options.design](width, options.samples, Seed.checked(seed=seed).seed)
