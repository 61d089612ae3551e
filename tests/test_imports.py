import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchnlk as nlk

PACKAGE = Path(nlk.__file__).parent
ROWS = ["geometry", "kernel", "operator", "assembly", "solver", "nn", "wave", "trajectories"]
ROWS += ["diagnostics", "fitting", "training datasets io report", "cli"]
ROW = {folder: index for index, row in enumerate(ROWS) for folder in row.split()}
HEAVY = {"torch", "scipy", "matplotlib", "lightning", "tensorboard", "neuralop", "pandas"}
# `import scipy` and `scipy.signal.f(...)` load these on first use, which a small fit never makes.
HEAVY |= {f"scipy.{name}" for name in ("integrate", "interpolate", "optimize", "signal", "stats")}

HELP = """
from torchnlk.cli import main
for command in ("", "demo", "demo wave", "demo plate", "fit", "report", "simulate", "train"):
    assert main([*command.split(), "--help"]) == 0
"""
FIT = """
import torchnlk as nlk
problem = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.1)
fit = nlk.fit_kernel(problem.u, problem.f, dx=0.2, horizon=10)
print(fit, fit.layer(), nlk.read_data, nlk.wave.simulate)

import numpy, tempfile
from torchnlk.cli import main
with tempfile.TemporaryDirectory() as folder:
    numpy.savez(f"{folder}/pairs.npz", u=problem.u, f=problem.f, dx=0.2, horizon=10)
    assert main(["fit", f"{folder}/pairs.npz", "--out", folder]) == 0
"""


@pytest.mark.parametrize(
    ("code", "needed"),
    [("import torchnlk", set()), (HELP, set()), (FIT, {"torch", "scipy"})],
    ids=["import", "help", "fit"],
)
def test_heavy_packages_load_only_when_needed(code, needed):
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-X", "utf8", "-c", script], encoding="utf-8")
    assert HEAVY.intersection(output.splitlines()[-1].split()) == needed


def test_every_public_name_exists_and_is_documented():
    for module in (nlk, nlk.wave, nlk.datasets):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def folders_imported(node):
    """The package's folders that a module imports outside its functions."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    # A public name of the top level would hide which folder it comes from.
    homes = {name: home for home, listed in nlk._HOMES.items() for name in listed}
    parts = [name.split(".")[1] for name in names if name.startswith("torchnlk.")]
    found = {homes.get(part, part) for part in parts}
    if not isinstance(node, ast.FunctionDef):
        found = found.union(*map(folders_imported, ast.iter_child_nodes(node)))
    return found & set(ROW)


def test_no_folder_imports_from_a_later_row():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROW)
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for folder, row in ROW.items()
        for path in (PACKAGE / folder).rglob("*.py")
        for other in folders_imported(ast.parse(path.read_text(encoding="utf-8")))
        if ROW[other] > row
    ]
    assert upward == []
