import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchnlk as nlk
from torchnlk.geometry.cloud import all_pairs, species_pairs


@given(st.integers(0, 999), st.integers(1, 3), st.booleans(), st.floats(0.9, 2.2))
def test_pairs_are_those_of_a_search_over_all_images(seed, ndim, periodic, horizon):
    rng = np.random.default_rng(seed)
    cell = np.eye(ndim) + 0.3 * np.tril(rng.uniform(-1, 1, (ndim, ndim)))
    points = rng.uniform(0, 1, (9, ndim)) + periodic * rng.integers(-1, 2, (9, ndim)) @ cell
    species = np.array(list("ABCABCABC"))
    cloud = nlk.PointCloud(points, cell=cell if periodic else None, species=species)
    shifts = np.array(list(itertools.product(range(-7 * periodic, 7 * periodic + 1), repeat=ndim)))
    xi = points[None, :, None] + shifts @ cell - points[:, None, None]
    r = np.linalg.norm(xi, axis=-1)
    x, y, image = np.nonzero((r > 0) & (r <= horizon))

    pairs = all_pairs(cloud, horizon, cloud.labels)
    expected = np.column_stack([x, y, xi[x, y, image]]).round(6)
    found = np.column_stack([pairs.centre, pairs.neighbour, pairs.xi.T]).round(6)
    np.testing.assert_allclose(np.unique(found, axis=0), np.unique(expected, axis=0), atol=2e-6)
    assert len(pairs) == len(x)
    named = np.array(species_pairs(cloud.labels))[pairs.label]
    assert (named == np.sort(species[np.stack([pairs.centre, pairs.neighbour], 1)])).all()


LINE = np.arange(4.0)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0, 0], [1, 1], [0, 0]], {}, "Points 0 and 2 coincide"),
        (LINE, {"cell": [3]}, "Points 0 and 3 coincide, or are images"),
        ([0, np.nan], {}, "NaN or infinite values, in row 1"),
        (np.zeros((3, 10)), {}, "one row per point"),
        (np.eye(2), {"cell": [[1, 2], [2, 4]]}, "singular"),
        (np.eye(2), {"cell": [1, 2, 3]}, "2 box lengths"),
        (LINE, {"volumes": [1, 1, 0, 1]}, "positive, and point 2"),
        (LINE, {"volumes": [1, 1]}, "one per point"),
        (LINE, {"masses": [1, -1, 1, 1]}, "masses must be positive, and point 1"),
        (LINE, {"masses": [1, 1]}, "masses has shape"),
        (LINE, {"species": [0.5, 1, 1, 1]}, "integer or text"),
        (np.arange(40), {"species": np.arange(40)}, "kind, not its number"),
    ],
)
def test_bad_clouds_are_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        nlk.PointCloud(points, **options)


@pytest.mark.parametrize(
    ("points", "cell", "horizon", "message"),
    [
        (LINE, None, 0.5, "joins no pairs"),
        (np.arange(20_000), None, 1e5, "pairs exceed the limit"),
        (np.eye(3), [2, 2, 2], 1e4, "periodic images exceed the limit"),
    ],
)
def test_bad_horizons_are_refused(points, cell, horizon, message):
    with pytest.raises(ValueError, match=message):
        all_pairs(nlk.PointCloud(points, cell=cell), horizon)
