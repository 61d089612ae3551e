import ast
import subprocess
import sys
from graphlib import TopologicalSorter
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
for command in ",demo,demo wave,demo plate,fit,report,simulate,solve,train".split(","):
    assert main([*command.split(), "--help"]) == 0
"""
FIT = """
import torchnlk as nlk
problem = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.1)
fit = nlk.fit_kernel(problem.u, problem.f, dx=0.2, horizon=10)
print(fit, fit.layer(), nlk.read_data, nlk.wave.simulate)

import numpy, sys, tempfile
assert "matplotlib" not in sys.modules  # only the page needs it
from torchnlk.cli import main
with tempfile.TemporaryDirectory() as folder:
    numpy.savez(f"{folder}/pairs.npz", u=problem.u, f=problem.f, dx=0.2, horizon=10)
    assert main(["fit", f"{folder}/pairs.npz", "--out", folder]) == 0
"""


@pytest.mark.parametrize(
    ("code", "needed"),
    [("import torchnlk", set()), (HELP, set()), (FIT, {"torch", "scipy", "matplotlib"})],
    ids=["import", "help", "fit"],
)
def test_heavy_packages_load_only_when_needed(code, needed):
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-X", "utf8", "-c", script], encoding="utf-8")
    assert HEAVY.intersection(output.splitlines()[-1].split()) == needed


def test_every_public_name_exists_and_is_documented():
    for module in (nlk, nlk.wave, nlk.datasets):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def module_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in PACKAGE.rglob("*.py")}


def imported(node):
    """The package's modules that a file imports, outside its functions and its type hints."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        # A public name of the top level would hide which folder it comes from.
        homes = {f"torchnlk.{n}": f"torchnlk.{home}" for home, ns in nlk._HOMES.items() for n in ns}
        names = [homes.get(name := f"{node.module}.{alias.name}", name) for alias in node.names]
        names = [name if name in MODULES else node.module for name in names]
    found = set(names) & set(MODULES)
    hints = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    if not (hints or isinstance(node, ast.FunctionDef)):
        found = found.union(*map(imported, ast.iter_child_nodes(node)))
    return found


@pytest.fixture(scope="module")
def imports():
    return {name: imported(ast.parse(path.read_text("utf-8"))) for name, path in MODULES.items()}


def row(module):
    return ROW.get(module.partition(".")[2].partition(".")[0], -1)


def test_no_folder_imports_from_a_later_row(imports):
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROW)
    pairs = ((name, other) for name, others in imports.items() for other in others)
    assert [(name, other) for name, other in pairs if 0 <= row(name) < row(other)] == []


def test_no_modules_import_each_other_in_a_circle(imports):
    order = list(TopologicalSorter(imports).static_order())  # names a circle, if there is one
    assert order.index("torchnlk.kernel.basis") < order.index("torchnlk.nn.layer")
