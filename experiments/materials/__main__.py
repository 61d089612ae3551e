"""Directions, materials and solids, on data from scikit-fem, LAMMPS and a weather radar.

Needs pip install ".[outside]", and for the cube pip install lammps mpich.
"""

import importlib.util
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchnlk as nlk
from experiments import study
from experiments.battery.plates import isotropic
from experiments.materials import cube, plates

FIBRES = np.array([[2.8558, 0.7759, 0.9352], [0.7759, 1.3213, 0.3937], [0.9352, 0.3937, 0.9690]])


def fitted(plate: plates.Plate, noise: float = 0, **options: object) -> nlk.KernelFit:
    u, f = plate.u[:8], plate.f[:8]
    f = f + noise * f.std() * np.random.default_rng(0).standard_normal(f.shape)
    return nlk.fit_kernel(u, f, dx=plate.dx, ndim=2, horizon=3 * plate.dx, **options)


def errors(fit: nlk.KernelFit, plate: plates.Plate) -> list[str]:
    """Of the moduli, and of u under each new load, with the true u held in the collar."""
    moduli = np.linalg.norm(fit.moduli.numpy() - plate.moduli) / np.linalg.norm(plate.moduli)
    u = fit.solve(plate.f[8:], values=plate.u[8:]).numpy()
    loads = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(u, plate.u[8:], strict=True)]
    return [f"{error:.2%}" for error in (moduli, *loads)]


def tip(fit: nlk.KernelFit) -> float:
    """Of `plates.cantilever`. Points stand for cells, and the wall is two horizons deep."""
    cells = round(0.5 / fit.dx[0])
    f, held = np.zeros((2, 8 * cells + 6, cells)), np.zeros((8 * cells + 6, cells), bool)
    f[1], held[:6] = 1, True
    return -float(fit.solve(f, boundary="free", held=held)[1, -1, cells // 2])


def plate_rows(cases: dict[str, plates.Plate], beams: list) -> Iterator[list]:
    for name, plate in cases.items():
        options = {
            "terms": "state",
            "harmonics": 4 * ("fibres" in name),
            "material": plate.material,
        }
        plain, fit = fitted(plate, terms="bond,shear"), fitted(plate, **options)
        noisy = errors(fitted(plate, 0.05, **options), plate)
        yield [name, *errors(fit, plate), *noisy[:2], *errors(plain, plate)[1:]]
        if "isotropic" in name:
            beams.append(
                [
                    name,
                    *(f"{t:,.0f}" for t in (plates.cantilever(plate.moduli), tip(fit), tip(plain))),
                ]
            )


def cube_row(name: str, u: np.ndarray, f: np.ndarray, horizon: float, truth: tuple) -> list:
    where = {"dx": 1, "ndim": 3, "boundary": "free", "horizon": horizon}
    fit, plain = (nlk.fit_kernel(u, f, terms=terms, **where) for terms in ("state", "bond,shear"))
    c = fit.moduli.numpy()
    shear = (3 * np.trace(c) - c[:3, :3].sum() / 2 - 1.5 * np.trace(c[:3, :3])) / 15
    found = (f"{a:.4f} ({b:.4f})" for a, b in zip((c[:3, :3].mean(), shear), truth, strict=True))
    return [name, f"{fit.held_out:.1e}", f"{plain.held_out:.0%}", *found]


def radar_rows(z: np.ndarray) -> Iterator[list]:
    where = {"dx": 2.5, "ndim": 2, "horizon": 12.6, "boundary": "zeros"}
    yield ["no change", f"{np.mean((z[9:] - z[8:-1]) ** 2):.1f}"]
    for order in (0, 2, 4, 6):
        fit = nlk.fit_kernel(z[:8], z[1:9], terms="convolution,drift", harmonics=order, **where)
        yield [f"harmonics={order}", f"{np.mean((fit.predict(z[8:-1]).numpy() - z[9:]) ** 2):.1f}"]


def main(argv: list[str] | None = None) -> None:
    data = {"type": Path, "help": "the folder of data sets that docs/studies/materials.md lists"}
    args = study.arguments("materials", __doc__, argv, data=data)
    kinds = ["isotropic"] if args.quick else plates.KINDS
    cases = {f"triangles, {kind}": plates.plate(kind, 20 if args.quick else 40) for kind in kinds}
    cubes, beams, tables = [], [], []
    if not args.quick and importlib.util.find_spec("lammps"):
        cubes.append(("10³", *cube.forces(), cube.HORIZON, (cube.BULK, cube.SHEAR)))
    if args.data is not None:
        for kind in plates.KINDS:
            saved = np.load(args.data / "elastic" / f"{kind}.npz")
            truth = FIBRES if kind == "fibres" else isotropic(0.3), saved.get("material")
            cases[f"files, {kind}"] = plates.Plate(
                saved["u"], saved["f"], float(saved["dx"]), *truth
            )
        saved = np.load(args.data / "state_based.npz")
        cubes.append(("12³", saved["u"], saved["f"], 3.01, (14 / 3, 1)))
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
        loads = ["moduli", "gravity", "patch"]
        header = [
            "plate",
            *loads,
            *(f"noisy: {n}" for n in loads[:2]),
            *(f"springs: {n}" for n in loads[1:]),
        ]
        tables.append(study.table("Plates", header, plate_rows(cases, beams)))
        tables.append(
            study.table("Cantilever", ["kernel of", "elements", "state", "springs"], beams)
        )
        header = ["cube", "held out", "with springs", "bulk modulus", "shear modulus"]
        tables.append(study.table("Cubes", header, (cube_row(*each) for each in cubes)))
        if args.data is not None:
            z = np.load(args.data / "radar.npz")["z"].astype(float)
            tables.append(study.table("Radar", ["model", "mean squared error"], radar_rows(z)))
    study.publish(args.out, tables, {})


if __name__ == "__main__":
    main()
