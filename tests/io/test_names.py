import numpy as np
import pytest

from torchnlk import KernelWarning
from torchnlk.io import read_data, read_state


@pytest.mark.parametrize(
    "names",
    [
        "x_mesh ux_val fx_val",
        "Position Displacement Force",
        "x_mm u_mm f_kN",
        "grid u_data Lu",
        "x u(x) L[u](x)",
        "x u L(u)",
        "xs inputs targets",
        "x_train u_train f_train",
        "mesh/x fields/u fields/f",
        "x/data u/data f/data",
    ],
)
def test_usual_names(names, npz, line, same):
    same(npz(**dict(zip(names.split(), (line.x, line.u, line.f), strict=True))))


def test_other_names_need_the_option(npz, line, same):
    path = npz(s=line.x, temp=line.u, heat=line.f)
    with pytest.raises(ValueError, match=r"temp \(3, 21\).*names=\{'u'.*--name u="):
        read_data(path)
    same(path, names={"x": "s", "u": "Temp", "f": "heat"})
    with pytest.raises(ValueError, match="no variable is named 'tmp'"):
        read_data(path, names={"u": "tmp"})


def test_missing_f(npz, line):
    with pytest.raises(ValueError, match="no variable is named f.*--name f="):
        read_data(npz(x=line.x, u=line.u, f_error=line.f, f_max=1.0))


def test_lookalikes_are_left_alone_and_listed(npz, line, same):
    others = {"U": 2 * line.u, "u0": line.u[0], "u_t": line.f, "T": 2.0, "n_x": 21, "dudx": line.f}
    assert "not used: U (3, 21), u0 (21,)" in same(npz(**vars(line), **others)).description


@pytest.mark.parametrize("spelling", ["{split}/{role}", "{role}_{split}"])
def test_training_and_test_sets_are_never_mixed(spelling, npz, line, same):
    arrays = {"x": line.x}
    for role in "uf":
        arrays[spelling.format(split="train", role=role)] = -getattr(line, role)
        arrays[spelling.format(split="test", role=role)] = getattr(line, role)
    with pytest.raises(ValueError, match="could each be u"):
        read_data(npz(**arrays))
    same(npz(**arrays), names={"u": spelling.format(split="test", role="u")})


def test_numbered_arrays_pair_up_in_numeric_order(npz, line, same):
    u = {"u10": line.u[2], "u2": line.u[1], "u1": line.u[0]}
    f = {"f_1": line.f[0], "f_10": line.f[2], "f_2": line.f[1]}
    same(npz(x=line.x, **u, **f))
    f["f_3"] = f.pop("f_2")
    with pytest.raises(ValueError, match="do not pair up"):
        read_data(npz(x=line.x, **u, **f))


def test_a_wildcard_takes_several_as_samples(npz, line, same):
    u = dict(zip(("u_a", "u_b", "u_c"), line.u, strict=True))
    f = dict(zip(("f_c", "f_b", "f_a"), line.f[::-1], strict=True))
    same(npz(x=line.x, **u, **f), names={"u": "u_*", "f": "f_*"})
    f["f_d"] = f.pop("f_a")
    with pytest.raises(ValueError, match="do not pair up"):
        read_data(npz(x=line.x, **u, **f), names={"u": "u_*", "f": "f_*"})


def test_components_are_channels(npz, line):
    data = read_data(npz(x=line.x, uy=2 * line.u, ux=line.u, f_x=line.f, f_y=3 * line.f))
    np.testing.assert_array_equal(data.u, np.stack([line.u, 2 * line.u], axis=1))
    np.testing.assert_array_equal(data.f, np.stack([line.f, 3 * line.f], axis=1))


def test_f_beside_a_time_may_be_the_forcing(npz, line, same):
    path = npz(**vars(line), t=[0, 0.5, 1])
    with pytest.warns(KernelWarning, match="--name g=f"):
        same(path)
    data = read_data(path, names={"g": "f"})
    assert (data.f, data.dt) == (None, 0.5)
    np.testing.assert_array_equal(data.g[0], line.f)


def test_an_unknown_array_beside_a_trajectory_may_be_the_forcing(npz, line):
    with pytest.warns(KernelWarning, match="without forcing, and b "):
        read_data(npz(x=line.x, u=line.u, b=line.f, dt=0.5))


def test_control_characters_in_names_do_not_reach_the_terminal(npz, line):
    hostile = {"\x1b[2Jnote": line.x}
    assert "?[2Jnote" in read_data(npz(**vars(line), **hostile)).description


def test_initial_state(npz, tmp_path, line):
    state = read_state(npz(x=line.x[::-1], u0=line.u[0, ::-1], v0=line.u[1, ::-1], u=line.f))
    np.testing.assert_array_equal(state.u0, line.u[None, :1], strict=True)
    np.testing.assert_array_equal(state.v0, line.u[None, 1:2], strict=True)
    np.testing.assert_allclose(state.coordinates[0], line.x, atol=1e-15)
    np.save(tmp_path / "bump.npy", line.u)
    state = read_state(tmp_path / "bump.npy", dx=0.5, ndim=2)
    assert (state.v0.shape, state.v0.any(), state.dx) == ((1, 1, 3, 21), False, (0.5, 0.5))


@pytest.mark.parametrize(
    "options",
    [{"names": {"w": "u"}}, {"names": "u"}, {"axes": "sxx"}, {"axes": "st"}, {"decimal": ";"}]
    + [{"ndim": 4}, {"dt": 0}, {"dx": -1}, {"dx": "0.1"}],
)
def test_bad_options_are_named(options, npz, line):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))}=|role="):
        read_data(npz(**vars(line)), **options)


def test_a_state_takes_its_channels_from_the_kernel(npz, plate):
    path = npz(x=plate.x, y=plate.y, u0=plate.u[0])
    assert read_state(path).u0.shape == (2, 1, 6, 5)
    np.testing.assert_array_equal(read_state(path, channels=2).u0, plate.u[:1])
