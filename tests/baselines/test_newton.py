import numpy as np
import pytest

from nf_spark.baselines.logit.newton import NoFitError, Quadratic, maximise

FLAT_PRIOR = np.zeros(1), np.zeros(1)


def overshooting(calls):
    """-x²/2, with half its true curvature, so that full steps hop between x and -x for ever."""

    def likelihood(point):
        calls.append(point)
        return Quadratic(-(point @ point) / 2, -point, np.array([[0.5]]))

    return likelihood


def test_steps_that_never_converge_end_near_the_maximum():
    calls = []
    found = maximise(overshooting(calls), np.array([0.3]), FLAT_PRIOR, 0.02, slack=1, rough_tolerance=0.5)
    assert abs(found.parameters) == pytest.approx(0.3)
    assert found.log_likelihood == pytest.approx(-0.045)
    assert calls[-1] == found.parameters
    assert found.evaluations == len(calls)


@pytest.mark.parametrize(("start", "rough_tolerance"), [(0.8, 0.5), (0.3, 0)])
def test_steps_that_never_come_close_are_no_fit(start, rough_tolerance):
    with pytest.raises(NoFitError, match="did not converge"):
        maximise(overshooting([]), np.array([start]), FLAT_PRIOR, 0.02, slack=1, rough_tolerance=rough_tolerance)
