import numpy as np
import pytest
from scipy.spatial import KDTree

from deconv.points.neighbours import has_near, nearest, pairs_within


@pytest.mark.parametrize(("count", "other_count"), [(200, 300), (0, 5), (5, 1)])
def test_neighbours_are_those_of_a_k_d_tree(count, other_count):
    rng = np.random.default_rng(0)
    places, others = 30 * rng.random((count, 2)), 30 * rng.random((other_count, 2))
    gaps, expected = KDTree(others).query(places, 4, distance_upper_bound=2.5)
    np.testing.assert_array_equal(nearest(places, others, 4, 2.5), expected)
    np.testing.assert_array_equal(has_near(places, others, 2.5, 2), gaps[:, 1] < 2.5)
    pairs = KDTree(places).sparse_distance_matrix(KDTree(others), 6.0, output_type="dict")
    assert set(zip(*pairs_within(places, others, 6.0), strict=True)) == set(pairs)
