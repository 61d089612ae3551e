"""A free cube of LAMMPS's linear peridynamic solid."""

import numpy as np

SIDE, HORIZON = 10, 2.51
BULK, SHEAR = 1.2, 1.0  # Poisson's ratio is 0.17, under the bonds' own, so κ is negative


def forces(samples: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Random displacements and their forces, (samples, 3, SIDE, SIDE, SIDE)."""
    u = 1e-6 * np.random.default_rng(0).standard_normal((samples, 3, SIDE, SIDE, SIDE))
    return u, np.stack([_force(sample) for sample in u])


def _force(u: np.ndarray) -> np.ndarray:
    from lammps import lammps

    run = lammps(cmdargs=["-log", "none", "-screen", "none", "-nocite"])
    run.commands_string(f"""
        units si
        boundary f f f
        atom_style peri
        atom_modify map array sort 0 0
        lattice sc 1
        region box block -1 {SIDE} -1 {SIDE} -1 {SIDE}
        region body block -0.1 {SIDE - 0.9} -0.1 {SIDE - 0.9} -0.1 {SIDE - 0.9}
        create_box 1 box
        create_atoms 1 region body
        set group all density 1
        set group all volume 1
        pair_style peri/lps
        pair_coeff * * {BULK} {SHEAR} {HORIZON} 1 0
        run 0 post no
    """)
    x = run.numpy.extract_atom("x")[: SIDE**3]
    order = np.lexsort(x.T[::-1])
    x[order] += u.reshape(3, -1).T
    run.command("run 0 post no")
    f = run.numpy.extract_atom("f")[order].T.reshape(u.shape)
    run.close()
    return f
