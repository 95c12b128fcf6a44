"""Which results of a function depend on which of its arguments, read from its trace."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Bool


def sparsity(function: Callable[..., Any], *arguments: Any) -> Bool[np.ndarray, "result argument"]:
    """The entries of the Jacobian that may differ from nil, with all leaves flattened in order.

    It errs on the safe side: an array counts as a whole, and each result of an operation depends
    on all of its operands.
    """
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    reads = {variable: {index} for index, variable in enumerate(program.invars)}

    def sources(variables: Any) -> set[int]:
        return set().union(*(reads.get(v, ()) for v in variables if not isinstance(v, Literal)))

    for equation in program.eqns:
        reads.update(dict.fromkeys(equation.outvars, sources(equation.invars)))
    leaves = np.zeros((len(program.outvars), len(program.invars)), bool)
    for row, variable in zip(leaves, program.outvars, strict=True):
        row[list(sources([variable]))] = True
    rows, columns = ([v.aval.size for v in each] for each in (program.outvars, program.invars))
    return leaves.repeat(rows, axis=0).repeat(columns, axis=1)
