import numpy as np
import pytest

from epijax import InputError, Piecewise, Problem, Target, simulate
from epijax.inference.fit.calibration import Aggregate
from epijax.model.places import apart, combined
from epijax.models import GiuliMaugeri
from tests.inference.joint.outbreaks import Outbreak, cases, weekly


def test_counts_add_up_and_rates_are_averaged_over_people():
    people, betas, rng = np.array([3e5, 1e5]), np.array([0.2, 0.3]), np.random.default_rng(0)
    data = [weekly(rng, 0.3, size) for size in people]
    problem = Problem(Outbreak(), free=["beta"], data=data, targets=[Target("cases")])
    each = zip(problem.places, betas, (0.0, 0.4), strict=True)
    models = [place.model.set(beta=beta, lockdown=shut) for place, beta, shut in each]
    whole = Aggregate(problem, models).model
    paths = cases(betas * [1, 0.6], people, whole.days)
    np.testing.assert_allclose(simulate(whole)["cases"], paths.sum(axis=1))
    np.testing.assert_allclose(simulate(whole)["open"], 0.9)
    np.testing.assert_allclose(simulate(apart(whole))["cases"], paths)


@pytest.mark.long
def test_like_places_have_the_economy_of_one():
    one = GiuliMaugeri().set(days=90, b=Piecewise([0.5, 0.3], [40]), eta=0.3, alpha=0.4)
    sizes = ("population", "initial_infected", "initial_recovered", "initial_deceased")
    parts = [one.set(**{x: share * getattr(one, x) for x in sizes}) for share in (0.25, 0.75)]
    whole = combined(parts, ["A", "B"], ["b"], ["deceased"])
    for name in ("deceased", "output_deviation"):
        np.testing.assert_allclose(simulate(whole)[name], simulate(one)[name], rtol=1e-8)


def test_places_on_other_calendars_do_not_add_up():
    with pytest.raises(InputError, match="differ in days"):
        combined([Outbreak(), Outbreak(days=30)], ["A", "B"], [], [])
