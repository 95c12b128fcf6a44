"""Named places in the vector of a problem's free values."""

import math
from typing import Any, NamedTuple

from epijax.model.axes import Dims, Shape, element_names, shape_of


class Site(NamedTuple):
    """A name, and the elements of the vector that it stands for."""

    name: str
    offset: int
    dims: Dims = ()

    @property
    def shape(self) -> Shape:
        return shape_of(self.dims)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))

    @property
    def labels(self) -> list[str]:
        return element_names(self.name, self.dims)

    def read(self, vectors: Any) -> Any:
        """Its values in their own shape, from vectors along the last axis."""
        return vectors[..., self.span].reshape(vectors.shape[:-1] + self.shape)


def numbered(names: list[str]) -> list[str]:
    """Two targets may measure the same output, but their names must differ."""
    counts = [names[:index].count(name) for index, name in enumerate(names)]
    return [f"{n + 1}: {name}" if n else name for name, n in zip(names, counts, strict=True)]
