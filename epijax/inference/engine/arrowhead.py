"""The linear algebra of places that are tied only by a few common values and a few sums.

    H = [A  B] + S S'
        [B' C]

A has a block for each place, B and C border it with the common values, and S has a column for each
observation of a sum. The places are eliminated by the Schur complement C - B' inv(A) B and the sums
by Woodbury's identity, so all costs are linear in the places. A dense matrix is one block.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Flat = Float[np.ndarray, " size"]
"""The local values of one place after another, and then the common ones."""
Columns = Float[np.ndarray, "size column"]


class Arrowhead(NamedTuple):
    """A symmetric arrowhead matrix, plus `sums @ sums.T`."""

    blocks: Float[np.ndarray, "place local local"]
    border: Float[np.ndarray, "place local common"]
    corner: Float[np.ndarray, "common common"]
    sums: Columns

    @classmethod
    def dense(cls, matrix: Float[np.ndarray, "size size"]) -> "Arrowhead":
        none = np.zeros((len(matrix), 0))
        return cls(matrix[None], none[None], np.zeros((0, 0)), none)

    def to_dense(self) -> Float[np.ndarray, "size size"]:
        return self.times(np.eye(len(self.sums)))

    @property
    def diagonal(self) -> Flat:
        """Of the arrowhead alone."""
        return np.append(np.einsum("pii->pi", self.blocks), np.diag(self.corner))

    def split(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each place, and the common ones."""
        places, local, _ = self.border.shape
        own, common = np.split(flat, [places * local])
        return own.reshape(places, local, *flat.shape[1:]), common

    def plus(self, diagonal: Flat) -> "Arrowhead":
        local, common = self.split(diagonal)
        blocks = self.blocks + local[:, :, None] * np.eye(local.shape[1])
        return self._replace(blocks=blocks, corner=self.corner + np.diag(common))

    def times(self, columns: Columns) -> Columns:
        local, common = self.split(columns)
        border = np.concatenate(self.border).T @ np.concatenate(local)
        rows = [*(self.blocks @ local + self.border @ common), border + self.corner @ common]
        return np.concatenate(rows) + self.sums @ (self.sums.T @ columns)


class ArrowheadInverse:
    """A positive definite `Arrowhead`, factorised."""

    def __init__(self, arrow: Arrowhead) -> None:
        self._split, self._sums = arrow.split, arrow.sums
        self._roots = _inverse_root(arrow.blocks)
        whitened = self._roots.mT @ arrow.border
        self._responses = -self._roots @ whitened
        stacked = np.concatenate(whitened)
        self._common_root = _inverse_root(arrow.corner - stacked.T @ stacked)
        pulls = self._without_sums(arrow.sums)
        self._sums_root = _inverse_root(np.eye(pulls.shape[1]) + arrow.sums.T @ pulls)
        self._pulls = pulls @ self._sums_root

    @property
    def log_volume(self) -> float:
        """Half the log determinant of the inverse."""
        roots = (self._roots, self._common_root, self._sums_root)
        return float(sum(np.log(np.einsum("...ii->...i", root)).sum() for root in roots))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""
        columns = right.reshape(len(right), -1)
        solved = self._without_sums(columns) - self._pulls @ (self._pulls.T @ columns)
        return solved.reshape(right.shape)

    def by_place(self) -> Float[np.ndarray, "place local+common local+common"]:
        """The inverse's entries for each place's local values together with the common ones."""
        own = np.pad(self._roots, [(0, 0), (0, len(self._common_root)), (0, 0)])
        through = self.with_common(self._spread(self._common_root))
        pulls = self.with_common(self._pulls)
        return own @ own.mT + through @ through.mT - pulls @ pulls.mT

    def with_common(self, columns: Columns) -> Float[np.ndarray, "place local+common column"]:
        local, common = self._split(columns)
        return np.hstack([local, np.broadcast_to(common, (len(local), *common.shape))])

    def draw(self, rng: np.random.Generator, count: int) -> Columns:
        """Normal vectors whose covariance is the inverse, conditioned on the sums by Matheron's
        rule."""
        local, common = self._split(rng.standard_normal((len(self._sums), count)))
        free = self._spread(self._common_root @ common, self._roots @ local)
        seen = self._sums.T @ free + rng.standard_normal((self._sums.shape[1], count))
        return free - self._pulls @ (self._sums_root.T @ seen)

    def _without_sums(self, right: Columns) -> Columns:
        local, common = self._split(right)
        common = common + np.concatenate(self._responses).T @ np.concatenate(local)
        solved = self._common_root @ (self._common_root.T @ common)
        return self._spread(solved, self._roots @ (self._roots.mT @ local))

    def _spread(self, common: np.ndarray, own: np.ndarray | float = 0.0) -> Columns:
        """Moves of the common values, with the places' responses and moves of their `own`."""
        return np.concatenate([*(self._responses @ common + own), common])


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """R, such that R @ R.T is the inverse."""
    return np.linalg.inv(np.linalg.cholesky(matrices)).mT
