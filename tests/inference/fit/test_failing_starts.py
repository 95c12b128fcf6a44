import pytest

import epijax
from epijax.models import GiuliMaugeri
from epijax.runtime.errors import ComputationError


class Wild(GiuliMaugeri):
    b: epijax.Scalar = epijax.parameter(0.4, "transmission", bounds=(0, 1e10))


@pytest.mark.long
def test_a_range_in_which_every_start_fails_is_named():
    demo = epijax.load_problem("demo", end="2020-06-01")
    problem = epijax.Problem(Wild(), free=["b"], data=demo.data, targets=demo.targets)
    with pytest.raises(ComputationError, match=r"every start.* 0 to 1e\+10 for b\..*`typical`"):
        epijax.fit(problem, starts=2)
