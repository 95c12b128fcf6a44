"""What the option `solver` may be. diffrax is imported only when one of its solvers is used."""

from typing import Any

from epijax.runtime.errors import InputError, unknown

OWN = ("adaptive", "euler")
_EXPLICIT = "Tsit5 Dopri5 Dopri8 Bosh3 Heun Midpoint Ralston ReversibleHeun"
_IMPLICIT = "Kvaerno3 Kvaerno4 Kvaerno5 KenCarp3 KenCarp4 KenCarp5 Sil3 ImplicitEuler"
DIFFRAX = {name.lower(): name for name in f"{_EXPLICIT} {_IMPLICIT}".split()}
"""Its classes for ordinary differential equations with an error estimate, by our name for each."""
NAMES = (*OWN, *DIFFRAX)
IMPLICIT = tuple(_IMPLICIT.lower().split())


def as_solver(given: Any) -> Any:
    """A name if there is one, as a result folder can keep that, or else a diffrax solver."""
    if isinstance(given, str):
        if given.lower() not in NAMES:
            raise unknown("value of solver", given, NAMES)
        return given.lower()
    import diffrax

    if isinstance(given, type) and issubclass(given, diffrax.AbstractSolver):
        raise InputError(f"solver takes an instance: write {given.__name__}(), with brackets.")
    if not isinstance(given, diffrax.AbstractSolver):
        raise unknown("value of solver", str(given), NAMES)
    name = type(given).__name__
    is_theirs = type(given) is getattr(diffrax, name, None)
    if is_theirs and name.lower() in NAMES and given == type(given)():
        return name.lower()
    for_noise = name.endswith(("Milstein", "EulerHeun")) or isinstance(
        given, diffrax.AbstractSRK | diffrax.AbstractFosterLangevinSRK
    )
    if for_noise or not isinstance(given, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{name} cannot solve ordinary differential equations with error control. Choose "
            f"from: {', '.join(NAMES)}."
        )
    return given
