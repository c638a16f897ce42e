import numpy as np
import pytest

from skgeograph.engine.geometry.octree import BoxTree, concatenated_ranges, count_in_boxes


@pytest.mark.parametrize("d", [1, 2, 3])
def test_boxes_hold_their_points_and_lie_whole_widths_apart(d):
    X = np.random.default_rng(d).standard_cauchy((500, d)) + 1e6
    tree = BoxTree(X)
    for _ in range(14):
        level = tree.levels[-1]
        tree.refine(np.flatnonzero(level.stop - level.start > 3))
    np.testing.assert_array_equal(tree.points, X[tree.order])
    np.testing.assert_array_equal(np.sort(tree.order), np.arange(500))
    for above, level in zip(tree.levels, tree.levels[1:]):
        assert len(level.start) > 0
        assert (level.start >= above.start[level.parent]).all()
        assert (level.stop <= above.stop[level.parent]).all()
        assert ((level.center - level.center[0]) % level.width == 0).all()
        for start, stop, center, low, high in zip(level.start, level.stop, *level[-3:]):
            points = tree.points[start:stop]
            assert np.abs(points - center).max() <= level.width / 2
            np.testing.assert_array_equal([low, high], [points.min(axis=0), points.max(axis=0)])


def test_a_box_stops_being_divisible_before_its_centre_is_rounded():
    tree = BoxTree(np.array([[0.0], [1.0], [np.nextafter(1.0, 2.0)]]))
    while tree.divisible()[-1]:
        parent = tree.levels[-1].center[-1, 0]
        level = tree.refine(np.array([len(tree.levels[-1].start) - 1]))
        assert abs(level.center[-1, 0] - parent) == level.width / 2
    assert 40 < len(tree.levels) < 53


def test_ranges_and_counts():
    ranges = concatenated_ranges(np.array([5, 0, 2]), np.array([2, 0, 3]))
    np.testing.assert_array_equal(ranges, [5, 6, 2, 3, 4])
    tree = BoxTree(np.array([[0.9], [0.1], [0.8], [0.0]]))
    level = tree.refine(np.array([0]))
    flags = np.array([True, False, True, True])
    np.testing.assert_array_equal(count_in_boxes(level, flags[tree.order]), [1, 2])
