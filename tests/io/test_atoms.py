import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import read_data

ase = pytest.importorskip("ase")
pytest.importorskip("ase.io")

CELL = np.array([[4.0, 0, 0], [1, 4, 0], [0, 0, 4]])
SITES = np.argwhere(np.indices((4, 4, 4)).sum(axis=0) % 2 == 0) @ CELL / 4
TYPES = 1 + np.arange(32) % 2
U, F = 0.05 * np.random.default_rng(0).normal(size=(2, 4, 32, 3))
U[0] = F[0] = 0


def dump(frames=range(4), columns="id type x y z fx fy fz", flags="pp pp pp", u=U, timed=False):
    """As LAMMPS writes it: wrapped into the cell, and in another order each time."""
    text = ""
    for frame in frames:
        scaled = (SITES + u[frame]) @ np.linalg.inv(CELL)
        scaled = np.where([flag == "pp" for flag in flags.split()], scaled % 1, scaled)
        values = np.c_[1:33, TYPES, scaled @ CELL, scaled, SITES + u[frame], F[frame]]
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
