import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import read_data

ase = pytest.importorskip("ase")
pytest.importorskip("ase.io")
SinglePointCalculator = pytest.importorskip("ase.calculators.singlepoint").SinglePointCalculator

CELL = np.array([[4.0, 0, 0], [1, 4, 0], [0, 0, 4]])
SITES = np.argwhere(np.indices((4, 4, 4)).sum(axis=0) % 2 == 0) @ CELL / 4
TYPES = 1 + np.arange(32) % 2
U, F = 0.05 * np.random.default_rng(0).normal(size=(2, 4, 32, 3))
U[0] = F[0] = 0


def dump(
    frames=range(4), columns="id type x y z fx fy fz", flags="pp pp pp", u=U, f=F, timed=False
):
    """As LAMMPS writes it: wrapped into the cell, and in another order each time."""
    text = ""
    for frame in frames:
        scaled = (SITES + u[frame]) @ np.linalg.inv(CELL)
        scaled = np.where([flag == "pp" for flag in flags.split()], scaled % 1, scaled)
        values = np.c_[1:33, TYPES, scaled @ CELL, scaled, SITES + u[frame], f[frame]]
        known = [
            "id",
            "type",
            *(form.format(a) for form in ("{}", "{}s", "{}u", "f{}") for a in "xyz"),
        ]
        rows = np.random.default_rng(frame).permutation(values)[
            :, [*map(known.index, columns.split())]
        ]
        text += f"ITEM: TIME\n{0.25 * frame}\n" * timed
        text += f"ITEM: TIMESTEP\n{50 * frame}\nITEM: NUMBER OF ATOMS\n32\n"
        text += f"ITEM: BOX BOUNDS xy xz yz {flags}\n0 5 1\n0 4 0\n0 4 0\nITEM: ATOMS {columns}\n"
        text += "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in rows)
    return text


@pytest.fixture
def write(tmp_path):
    def save(text, name="run.dump"):
        (tmp_path / name).write_bytes(
            gzip.compress(text.encode()) if "gz" in name else text.encode()
        )
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", ["run.dump", "run.gz"])
@pytest.mark.parametrize("positions", ["x y z", "xs ys zs", "xu yu zu", "x y zu"])
def test_atoms_are_matched_by_id_and_unwrapped(positions, name, write):
    data = read_data(write(dump(columns=f"fx fy fz {positions} type id"), name))
    assert_allclose([data.u, data.f], [U[1:].mT, F[1:].mT], atol=1e-10)
    assert_allclose(data.cloud.cell, CELL)
    assert_array_equal(data.cloud.species, TYPES)


def test_one_dump_per_frame(write):
    paths = sorted(write(dump([frame]), f"dump.{50 * frame}") for frame in range(4))
    assert_allclose(read_data(paths).u, U[1:].mT, atol=1e-10)


def test_positions_alone_are_a_trajectory(write):
    with pytest.raises(ValueError, match="--dt"):
        read_data(write(dump(columns="id x y z")))
    assert_allclose(read_data(write(dump(columns="id x y z")), dt=0.25).u[0], U.mT, atol=1e-10)
    assert read_data(write(dump(columns="id x y z", timed=True))).dt == 0.25


def test_an_open_axis_has_no_images(write):
    cell = read_data(write(dump(flags="pp pp ss"))).cloud.cell
    assert_allclose(cell[:2], CELL[:2])
    assert cell[2, 2] > 1000
    assert read_data(write(dump(flags="ff ff ff"))).cloud.cell is None


def test_a_dump_in_the_plane(write, plate):
    text = ""
    for step, scale in enumerate([0, 0.01]):
        rows = np.c_[1:31, plate.points + scale * plate.nodal_u[0], scale * plate.nodal_f[0]]
        text += f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n30\nITEM: BOX BOUNDS pp pp pp\n"
        text += "0 3\n1 2.25\n-0.5 0.5\nITEM: ATOMS id x y fx fy\n"
        text += "".join(f"{row[0]:.0f} {' '.join(map(str, row[1:]))}\n" for row in rows)
    data = read_data(write(text))
    assert_allclose(data.u[0], 0.01 * plate.u[0], atol=1e-14)
    assert (data.dx, data.boundary) == ((0.5, 0.25), "periodic")


def test_a_reference_that_is_not_at_rest_has_a_remedy(write):
    run = write(dump([1, 2, 3]))
    with pytest.warns(KernelWarning, match="relaxed structure before this one"):
        read_data(run)
    relaxed = write(dump([0], "id type x y z"), "z_relaxed.dump")
    data = read_data([relaxed, run])
    assert_allclose([data.u, data.f], [U[1:].mT, F[1:].mT], atol=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dump()[:-200], "truncated"),
        (dump([1]), "one frame"),
        (dump(columns="id x y z fx"), "columns id x y z fx. Dump"),
        (dump(columns="id fx fy fz"), "columns id fx fy fz. Dump"),
        (dump([0]) + dump([1]).replace("\n7 ", "\n77 "), "frame 2 has other atoms"),
        (dump([0]) + dump([1]).replace("0 5 1", "0 5.1 1"), "cell changes in frame 2"),
    ],
    ids=lambda value: value[:9],
)
def test_bad_dumps_are_explained(text, message, write):
    with pytest.raises(ValueError, match=message):
        read_data(write(text))


def test_atoms_without_ids_are_matched_to_their_sites(write):
    data = read_data(write(dump(columns="x y z fx fy fz")))
    order = np.random.default_rng(0).permutation(32)
    assert_allclose([data.u, data.f], [U[1:, order].mT, F[1:, order].mT], atol=1e-10)
    with pytest.warns(KernelWarning, match="change their order"):
        read_data(write(dump(columns="x y z fx fy fz", u=15 * U)))


def test_scaled_positions_start_at_the_corner_of_a_box_that_moves(write):
    text = ""
    for frame, positions in enumerate(SITES + U):
        low, high = positions.min(axis=0), positions.max(axis=0)
        text += f"ITEM: TIMESTEP\n{frame}\nITEM: NUMBER OF ATOMS\n32\nITEM: BOX BOUNDS ss ss ss\n"
        text += "".join(f"{a} {b}\n" for a, b in zip(low, high, strict=True))
        text += "ITEM: ATOMS xs ys zs\n"
        text += "".join("{} {} {}\n".format(*row) for row in (positions - low) / (high - low))
    assert_allclose(read_data(write(text), dt=1).u[0], U.mT, atol=1e-12)


@pytest.mark.parametrize(
    ("column", "names", "labels"),
    [
        ("element", ("Na", "Cl"), (11, 17)),
        ("element", ("OW", "HW"), ("HW", "OW")),
        ("type", ("core", "shell"), ("core", "shell")),
        ("type", ("1", "200"), (1, 200)),
    ],
)
def test_species_need_not_be_elements(column, names, labels, write):
    text = dump(columns="id x y z fx fy fz type").replace(" type\n", f" {column}\n")
    text = re.sub(r"(?m)^((?:\S+ ){7})([12])$", lambda m: m[1] + names[int(m[2]) - 1], text)
    assert read_data(write(text)).cloud.labels == labels


def test_the_xyz_of_lammps_has_types_and_no_cell(write):
    def xyz(frames):
        return "".join(
            f"32\nAtoms. Timestep: {number}\n"
            + "".join("{} {} {} {}\n".format(t, *row) for t, row in zip(TYPES, own, strict=True))
            for number, own in enumerate(frames)
        )

    frames = SITES + U
    data = read_data(write(xyz(frames)), dt=1)
    assert_allclose(data.u[0], U.mT, atol=1e-12)
    assert_array_equal(data.cloud.species, TYPES)
    frames[2:, 0] += CELL[2]
    with pytest.warns(KernelWarning, match="no periodic cell"):
        read_data(write(xyz(frames)), dt=1)


@pytest.mark.parametrize("key", ["forces", "REF_forces"])
def test_extended_xyz(key, tmp_path):
    frames = [ase.Atoms(5 + 6 * TYPES, SITES + u, cell=CELL, pbc=True) for u in U]
    for atoms, forces in zip(frames, F, strict=True):
        atoms.wrap()
        atoms.new_array(key, forces)
    ase.io.write(tmp_path / "run.xyz", frames)
    data = read_data(tmp_path / "run.xyz")
    assert_allclose([data.u, data.f], [U[1:].mT, F[1:].mT], atol=1e-7)
    assert data.cloud.labels == (11, 17)


def crystals(u=U, f=F, cell=CELL, scale=1.0):
    frames = [ase.Atoms("Cu32", scale * (SITES + own), cell=scale * cell, pbc=True) for own in u]
    for atoms, forces in zip(frames, f, strict=False):
        atoms.calc = SinglePointCalculator(atoms, forces=forces)
    return frames


@pytest.mark.parametrize("reference", ["POSCAR", "ideal.vasp", "ideal.xyz", "ideal.data"])
@pytest.mark.parametrize("run", ["run.traj", "run.extxyz"])
def test_a_reference_in_any_format_and_order(reference, run, tmp_path):
    order = np.random.default_rng(0).permutation(32)
    [ideal] = crystals(U[:1], (), CELL + 1e-4 * ("xyz" in reference))
    ase.io.write(tmp_path / reference, ideal[order], "lammps-data" if "data" in reference else None)
    ase.io.write(tmp_path / run, crystals()[1:])
    for step in (1, -1):
        data = read_data([tmp_path / reference, tmp_path / run][::step])
        assert_allclose([data.u, data.f], [U[1:, order].mT, F[1:, order].mT], atol=1e-7)


def test_the_relaxed_frame_may_come_last(tmp_path):
    ase.io.write(tmp_path / "run.traj", crystals()[::-1])
    assert_allclose(read_data(tmp_path / "run.traj").u, U[:0:-1].mT, atol=1e-12)


def test_a_changing_cell_is_noticed_in_any_unit(tmp_path):
    frames = crystals(scale=1e-10)
    ase.io.write(tmp_path / "run.traj", frames)
    assert_allclose(read_data(tmp_path / "run.traj").u, 1e-10 * U[1:].mT, atol=1e-20)
    ase.io.write(tmp_path / "run.traj", frames + crystals(cell=1.01 * CELL, scale=1e-10))
    with pytest.raises(ValueError, match="cell changes in frame 5"):
        read_data(tmp_path / "run.traj")


SWINGS = U[1] * np.sin(np.linspace(1, 2, 96).reshape(32, 3) * np.arange(60)[:, None, None])


def swinging(frames, write, name="run.dump", u=SWINGS):
    return write(dump(frames, "id type x y z", u=u, f=0 * u), name)


@pytest.mark.parametrize("restart", [5, 4, 2])
def test_a_run_in_two_dumps_is_one(restart, write):
    paths = [swinging(range(restart, 9), write, "10.dump"), swinging(range(5), write, "9.dump")]
    assert_allclose(read_data(paths, dt=1).u, SWINGS[None, :9].mT, atol=1e-10)


def test_a_later_run_shares_the_sites_or_shows_them_by_its_mean(write):
    early, late = swinging(range(5), write, "a.dump"), swinging(range(10, 60), write, "b.dump")
    assert_allclose(read_data([early, late], dt=1).u[1], SWINGS[None, 10:].mT, atol=1e-10)
    with pytest.warns(KernelWarning, match="reference for u is the atoms' mean"):
        data = read_data(late, dt=1)
    assert_allclose(data.u[0], (SWINGS[10:] - SWINGS[10:].mean(axis=0)).mT, atol=1e-10)


@pytest.mark.parametrize("axes", [slice(None), 2])
def test_forces_that_a_fix_has_zeroed_are_no_data(axes, write):
    balanced, expected = F - F.mean(axis=1, keepdims=True), np.ones((3, 32, 3), bool)
    balanced[:, :4, axes] = expected[:, :4, axes] = 0
    assert_array_equal(read_data(write(dump(f=balanced))).mask, expected.mT)
    balanced[:, :4] = 0  # beyond the reach of what moves
    balanced[:, 4:] -= balanced[:, 4:].mean(axis=1, keepdims=True)
    assert read_data(write(dump(f=balanced))).mask is None


def test_held_atoms_are_gaps_in_a_run(write):
    held = np.arange(32) < 4
    data = read_data(swinging(range(5), write, u=SWINGS * ~held[:, None]), dt=1)
    assert_array_equal(np.isnan(data.u).all(axis=(0, 1, 2)), held)


def test_masses_come_from_a_column_or_from_several_elements(write, tmp_path):
    text = dump(columns="id x y z fx fy fz type").replace(" type\n", " mass\n")
    assert_array_equal(read_data(write(text)).cloud.masses, TYPES)
    frames = crystals()
    ase.io.write(tmp_path / "run.traj", frames)
    data = read_data(tmp_path / "run.traj")
    assert data.cloud.masses is None and "no masses" in data.description
    for atoms in frames:
        atoms.numbers, atoms.calc = 5 + 6 * TYPES, None
    ase.io.write(tmp_path / "run.traj", frames)
    masses = read_data(tmp_path / "run.traj", dt=1).cloud.masses
    assert_allclose(masses, np.where(TYPES == 1, 22.99, 35.45), rtol=1e-4)


def test_labels_in_xyz_need_not_be_elements(tmp_path):
    ase.io.write(path := tmp_path / "run.xyz", crystals())
    text = path.read_text(encoding="utf-8")
    path.write_text(re.sub(r"Cu(.*\n)Cu", r"A1\1bead", text), encoding="utf-8")
    assert read_data(path).cloud.labels == ("A1", "bead")


def test_a_reference_before_an_equilibration_and_a_repeat_are_no_frames(write, tmp_path):
    data = read_data(swinging([0, *range(20, 26)], write), dt=1)
    assert_allclose(data.u[0], SWINGS[20:26].mT, atol=1e-10)
    ase.io.write(tmp_path / "run.traj", crystals(SWINGS[[0, 1, 2, 2, 3]], ()))
    assert_allclose(read_data(tmp_path / "run.traj", dt=1).u[0], SWINGS[:4].mT, atol=1e-10)
