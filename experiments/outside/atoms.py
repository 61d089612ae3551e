"""Crystals, against symfc, which fits every force constant that the space group allows."""

from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.lj import LennardJones
from symfc import Symfc
from symfc.utils.utils import SymfcAtoms

import torchnlk as nlk
from experiments.study import relative_error, table

SPACING = 2 ** (1 / 6)  # of nearest neighbours, at the minimum of the Lennard-Jones potential
SHELLS = SPACING * np.sqrt([1, 2])
HORIZON = 1.7  # between the second and the third shell
NACL_HORIZON = 10.0
HELD_OUT = 3  # snapshots, at the end of each file


def lennard_jones_stiffness(r: np.ndarray) -> np.ndarray:
    """V''(r) for V = 4 (r⁻¹² − r⁻⁶)."""
    return 624 / r**14 - 168 / r**8


def write_ase_crystal(path: Path, snapshots: int = 8) -> None:
    """The lattice and then shaken copies of it, with ASE's Lennard-Jones forces."""
    lattice = bulk("Ar", "fcc", a=SPACING * 2**0.5, cubic=True).repeat(3)
    frames = [lattice.copy() for _ in range(1 + snapshots)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.002 * (seed > 0), seed)
        atoms.calc = LennardJones(rc=HORIZON)
        atoms.get_forces()
    ase.io.write(path, frames)


def symfc_constants(cloud: nlk.PointCloud, u: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Φ (atoms, atoms, 3, 3) in f = −Φ u, from fields (samples, 3, atoms)."""
    numbers = np.ones(len(cloud), int)
    if cloud.species is not None:
        numbers += np.unique(cloud.species, return_inverse=True)[1]
    solver = Symfc(SymfcAtoms(numbers, cloud.points @ np.linalg.inv(cloud.cell), cloud.cell))
    solver.displacements, solver.forces = (np.ascontiguousarray(a.mT) for a in (u, f))
    return solver.run(2, is_compact_fc=False).force_constants[2]


def along_bonds(constants: np.ndarray, cloud: nlk.PointCloud, radius: float) -> float:
    """The stiffness along the bond from the first atom to one at this distance."""
    steps = (cloud.points - cloud.points[0]) @ np.linalg.inv(cloud.cell)
    xi = (steps - steps.round()) @ cloud.cell
    other = np.abs(np.linalg.norm(xi, axis=1) - radius).argmin()
    return float(-xi[other] @ constants[0, other] @ xi[other] / (xi[other] @ xi[other]))


def both(path: Path, horizon: float, used: int | None = None) -> tuple:
    """The data, our fit and symfc's Φ from its first snapshots, and each one's later residual."""
    data = nlk.read_data(path)
    u, f = np.asarray(data.u), np.asarray(data.f)
    early, late = np.s_[: used or -HELD_OUT], np.s_[-HELD_OUT:]
    fit = nlk.fit_kernel(u[early], f[early], cloud=data.cloud, horizon=horizon, terms="bond,shear")
    constants = symfc_constants(data.cloud, u[early], f[early])
    predictions = fit.predict(u[late]), -np.einsum("xyab,sby->sax", constants, u[late])
    return data, fit, constants, [relative_error(forces, f[late]) for forces in predictions]


def lennard_jones_rows(label: str, path: Path) -> list[list]:
    data, fit, constants, residuals = both(path, HORIZON)
    truth = lennard_jones_stiffness(SHELLS)
    ours, half = fit.kernel(SHELLS, "bond").numpy(), 1.96 * fit.kernel_std(SHELLS, "bond").numpy()
    rows = [
        [
            label,
            f"stiffness at r = {r:.4f}",
            f"{truth[n]:.2f}",
            f"{ours[n]:.2f} ± {half[n]:.2f}",
            f"{along_bonds(constants, data.cloud, r):.2f}",
        ]
        for n, r in enumerate(SHELLS)
    ]
    return [
        *rows,
        [label, "residual", "", *residuals],
        [label, "warnings", "", len(fit.warnings), ""],
    ]


def tables(folder: Path | None, quick: bool) -> list[str]:
    with TemporaryDirectory() as scratch:
        write_ase_crystal(path := Path(scratch, "crystal.xyz"))
        rows = lennard_jones_rows("ASE", path)
    if folder is not None:
        rows += lennard_jones_rows("LAMMPS", folder / "crystal.dump")
        for used in (7, 1):
            _, fit, _, residuals = both(folder / "nacl.npz", NACL_HORIZON, used)
            label = f"NaCl, {used} of 10"
            rows += [[label, "residual", "", *residuals]]
            rows += [[label, "warnings", "", len(fit.warnings), ""]]
    return [table("Crystals", ["data", "quantity", "truth", "torchnlk", "symfc"], rows)]
