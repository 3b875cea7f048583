import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from nf_spark.simd.search import end_of_at_most, searchable


@njit
def found(values, start, end, most):
    return end_of_at_most(values, start, end, most)


@settings(deadline=None, derandomize=True, max_examples=300)
@given(st.lists(st.integers(-60, 60), max_size=5), st.integers(0, 150), st.integers(-70, 70), st.booleans())
def test_a_run_is_searched_as_numpy_does_whatever_lies_around_it(around, count, most, is_last):
    run = np.sort(np.random.default_rng(count).integers(-60, 60, count))
    values = searchable(np.concatenate([around, run, [] if is_last else around]))
    assert found(values, len(around), len(around) + count, most) == len(around) + np.searchsorted(run, most, "right")
