"""Marks for missing data, and the other fields that samples may share."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import open_data, read_data, read_loads


@pytest.fixture
def bad():
    return np.random.default_rng(3).random((3, 21)) < 0.2


@pytest.mark.parametrize(
    ("name", "good", "marked"),
    [
        ("flags", 0, 2),
        ("CHC", 1, -2),
        ("CHC", 2, 0),
        ("isValid", 1, 0),
        ("vtkValidPointMask", 1, 0),
        ("Vector type [-]", 3, 2),
        ("vtkGhostType", 1, 2),
    ],
)
def test_a_programs_marks_are_gaps(name, good, marked, bad, line, table, npz):
    marks, expected = np.where(bad, marked, good), np.where(bad, np.nan, line.u)
    columns = np.arange(63) // 21, np.tile(line.x, 3), line.u.ravel(), line.f.ravel(), marks.ravel()
    for path in (table(f"sample,x,u,f,{name}", *columns), npz(**vars(line), **{name: marks})):
        data = read_data(path)
        assert_array_equal(data.u, expected)
        assert_array_equal(data.mask, ~bad)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(("role", "placeholder"), [("u", 0), ("u", -999), ("f", 0), ("f", np.nan)])
def test_placeholders_show_the_sense_of_a_mask(role, placeholder, flip, bad, line, npz):
    getattr(line, role)[bad] = placeholder
    data = read_data(npz(**vars(line), mask=bad ^ flip))
    assert_array_equal(data.mask, ~bad)
    assert_array_equal(np.isnan(data.u), bad & (role == "u"))


def test_a_mask_of_unknown_sense_is_asked_about(bad, line, npz, remedies, same):
    with pytest.warns(KernelWarning, match="roi_mask may be a mask") as caught:
        same(path := npz(**vars(line), roi_mask=bad[0]))
    true_for_data, true_for_gaps, ignored = remedies(caught[0].message)
    assert_array_equal(read_data(path, **true_for_data).mask, bad[[0, 0, 0]])
    assert_array_equal(read_data(path, **true_for_gaps).mask, ~bad[[0, 0, 0]])
    assert same(path, **ignored).mask is None
    line.u[bad] = 0
    with pytest.raises(ValueError, match="--name gaps=hole"):
        read_data(npz(**vars(line), hole=bad), names={"mask": "hole"})


@pytest.mark.parametrize(
    "other",
    [
        {"mask": np.ones(21)},
        {"mask": np.zeros(21)},
        {"valid": [1, 0]},
        {"valid": np.full(21, -0.5)},
    ],
)
def test_what_marks_nothing_is_harmless(other, line, npz, same):
    assert same(npz(**vars(line), **other)).mask is None


def test_one_mask_serves_all_frames_and_components(npz, plate):
    u, hole = np.random.default_rng(0).normal(size=(1, 4, 2, 6, 5)), plate.u[0, 0] > 1
    path = npz(x=plate.x[::-1], y=plate.y, t=np.arange(4), u=u, invalid=hole)
    assert_array_equal(read_data(path).u, np.where(hole, np.nan, u)[..., ::-1, :])


@pytest.mark.parametrize("samples", [0, slice(None)])
def test_a_material_follows_its_points(samples, npz, plate):
    material = np.exp(plate.nodal_u[samples, :, 0])
    path = npz(points=plate.points, u=plate.nodal_u, f=plate.nodal_f, stiffness=material)
    assert read_data(path).material is None
    data = read_data(path, names={"material": "stiffness"})
    assert_array_equal(data.material, np.exp(plate.u[samples, 0]), strict=True)


def test_each_file_has_its_own_material_and_labels_are_none(npz, line, table):
    paths = [npz(f"{n}.npz", **vars(line), material=np.full(21, n)) for n in (1.0, 2.0)]
    assert read_data(paths).material[:, 0].tolist() == [1, 1, 1, 2, 2, 2]
    assert [material.shape for *_, material in open_data(paths)] == [(1, 1, 21)] * 2
    labels = 1 + np.arange(21) // 11
    assert read_data(npz(**vars(line), material=labels)).material is None
    with pytest.warns(KernelWarning, match="for labels"):
        read_data(table("x,u,f,material", line.x, line.u[0], line.f[0], labels))


def test_loads_with_their_held_points(npz, plate):
    held, axes = plate.u[0] > 1, {"x": plate.x, "y": plate.y}
    loads = read_loads(npz(body_force=plate.f, held=held, values=plate.u, **axes))
    assert_array_equal([loads.f, loads.values], [-plate.f, plate.u])
    assert_array_equal(loads.held, held, strict=True)
    loads = read_loads(npz(f=plate.f, u=plate.u, held=held[0], **axes))
    assert_array_equal([loads.f, loads.u], [plate.f, plate.u])
    assert_array_equal(loads.held, held[:1], strict=True)
