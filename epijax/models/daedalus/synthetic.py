"""A synthetic economy of any number of sectors. Every number is made up."""

import functools

import numpy as np

from epijax.datasets.published.sectors import SectorTables

SECTORS = 12
_WORKERS, _MONTHLY_GDP = 28e6, 140_000.0


@functools.cache
def synthetic_economy(sectors: int = SECTORS) -> SectorTables:
    """The first three sectors are leisure, education and health. Each buys from every other."""
    rng = np.random.default_rng(2020)
    names = ("leisure", "education", "health", *(f"sector_{n}" for n in range(4, sectors + 1)))

    def drawn(lower: float, upper: float, first: tuple[float, float, float]) -> np.ndarray:
        return np.append(first, rng.uniform(lower, upper, sectors - len(first)))

    size = np.append([0.08, 0.08, 0.08], 0.76 * rng.dirichlet(np.full(sectors - 3, 3.0)))
    value_added = size * drawn(0.5, 1.8, (0.5, 0.7, 0.8))
    value_added *= _MONTHLY_GDP / value_added.sum()
    output = 2 * value_added
    suppliers = rng.gamma(0.5, size=(sectors, sectors)) * (output * drawn(0.3, 2, (0.2,) * 3))
    supplies = suppliers.T / suppliers.sum(axis=1) * (output - value_added)
    return SectorTables(
        names,
        {"leisure": names[:1], "school": names[1:2], "essential": names[2:3]},
        workers=(_WORKERS * size).round(),
        value_added=value_added,
        net_use=supplies - np.diag(output),
        lockdown_level=drawn(0.5, 0.95, (0.2, 0.6, 0.7)),
        home_working=drawn(0.1, 0.7, (0.1, 0.3, 0.2)),
        colleagues=drawn(1, 6, (4, 4, 4)),
        customers=drawn(0, 6, (12, 8, 6)),
        travel=np.full(sectors, 2.5),
        others=np.array([4e6, 11e6, 8e6, 12e6]),
        community=np.array(
            [[0.6, 0.6, 1.8, 0.1], [0.2, 2.6, 1.8, 0.1], [0.2, 0.6, 2.4, 0.3], [0, 0.1, 1, 0.7]]
        ),
        leisure=np.array([0, 0.5, 1, 1.5]),
        school=np.array([1.5, 6, 0, 0]),
        hospitalised=np.array([0.02, 0.001, 0.015, 0.2]),
        fatality=np.array([0.01, 0.01, 0.04, 0.15]),
    )
