"""Forces from ASE's own calculator, written by its own writer, against the potential's V''."""

import csv

import numpy as np
import pytest

from torchnlk.cli import main

for package in ("ase", "symfc"):
    pytest.importorskip(package, reason='needs pip install ".[outside]"')

from experiments.outside import atoms, scratch  # noqa: E402


@pytest.fixture
def crystal(tmp_path):
    atoms.write_ase_crystal(path := tmp_path / "crystal.xyz", snapshots=5)
    return path


def test_the_command_finds_the_stiffness_of_a_crystal_made_by_ase(crystal, tmp_path):
    flags = ["--horizon", "1.7", "--terms", "bond,shear", "--out", str(tmp_path)]
    assert main(["fit", str(crystal), *flags]) == 0
    with (tmp_path / "kernel.csv").open(encoding="utf-8") as table:
        bonds = [row for row in csv.DictReader(table) if row["term"] == "bond"]
    assert [float(row["r"]) for row in bonds] == pytest.approx(atoms.SHELLS)
    assert [float(row["phi"]) for row in bonds] == pytest.approx([57.146, -3.199], abs=0.5)


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_we_and_symfc_agree_on_that_crystal(crystal):
    data, fit, constants, (ours, theirs) = atoms.both(crystal, atoms.HORIZON)
    nearest = atoms.along_bonds(constants, data.cloud, atoms.SPACING)
    assert float(fit.kernel(atoms.SPACING, "bond")) == pytest.approx(nearest, rel=0.01)
    assert ours < 1.1 * theirs < 0.1


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_five_frames_of_diffusion_and_growth_give_both_models_their_parameters():
    t, x = 12.0 * np.arange(5), np.linspace(-1, 1, 38)
    u = scratch.fisher(np.array([600, 0.05, 1.7]), 1 - np.exp(-((x / 0.3) ** 4)), t)
    assert scratch.fit_fisher(t, u) == pytest.approx([600, 0.05, 1.7], rel=1e-3)
    summary = scratch.summarize(scratch.fit(t, u))
    assert summary["diffusivity"] == pytest.approx(600, rel=0.25)
    assert summary["local"]["u"] == pytest.approx(0.05, rel=0.15)
