import numpy as np
import pytest

from jaxda.localization.search import group, within, within_cylinder


@pytest.mark.parametrize("periods", [(0.0, 0.0), (16.0, 0.0), (16.0, 16.0)])
@pytest.mark.parametrize("has_height", [False, True])
def test_a_rectangular_patch_lists_exactly_the_sources_that_reach_it(periods, has_height):
    rng, periods, radius = np.random.default_rng(0), np.array(periods), 3.5
    shape = (16, 16, 8)[: 2 + has_height]
    points = np.indices(shape).reshape(len(shape), -1).T * 1.0
    sources, patches = points[rng.choice(len(points), 100)], points[group(points, 32)]
    sources[0], sources[1, -1] = np.nan, np.nan
    table = (within_cylinder if has_height else within)(patches, radius, sources, periods)

    gaps = np.abs(patches[:, :, None] - sources)
    flat = np.where(periods > 0, np.minimum(gaps[..., :2], periods - gaps[..., :2]), gaps[..., :2])
    reaches = (np.linalg.norm(flat, axis=-1) <= radius) & ~(gaps[..., 2:] > radius).any(-1)
    for row, expected in zip(table, reaches.any(1), strict=True):
        assert row[row < len(sources)].tolist() == np.flatnonzero(expected).tolist()
