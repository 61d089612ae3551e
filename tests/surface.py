"""The public names, arguments and flags of the installed package, as plain values.

`python -m tests.surface > tests/samples/surface-VERSION.json` pins a release.
"""

import inspect
import json

import typer

import torchnlk as nlk
from torchnlk.cli.app import app
from torchnlk.fitting.model_fit import ModelFit

# Members that the package's own modules share. The reference leaves them out, so they may change.
INTERNAL = {
    "OperatorRegression": "preview",
    "KernelFit": "diagnostics geometry limit material_for operator preview solution stability",
    "NonlocalLayer": "acted_on watcher "
    "adopt basis coefficients coordinates excited fitted geometry get_extra_state "
    "new_calibration observe of operator rebase set_extra_state",
    "PointCloud": "axes boundary bulk dx inertia labels part positions require_shape rim "
    "rounding within slopes weights dealt noun shape step sweep uniform with_boundary "
    "with_other_boundaries",
}


def arguments(function):
    """[name, kind, default or None] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public members that the package itself defines, with their arguments if they take any."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchnlk")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return {
        name: arguments(member) if callable(member := getattr(cls, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_") and name not in INTERNAL.get(cls.__name__, "").split()
    }


def names():
    found = {}
    for module in (nlk, nlk.wave, nlk.datasets):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = callable(value) and value not in (nlk.KernelFit, nlk.KernelWarning)
            found[key] = arguments(value) if built_by_users else None
            if inspect.isclass(value):
                found |= {f"{key}.{member}": taken for member, taken in members(value).items()}
    # The class that `fit_model` returns has no public name, but its members are promised.
    found |= {f"torchnlk.fit_model().{name}": taken for name, taken in members(ModelFit).items()}
    return found


def flags(command=None, path="torchnlk"):
    """The options of each command, and its positional arguments in order."""
    command = command or typer.main.get_command(app)
    found = {path: [spelling for option in command.params for spelling in option.opts]}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{path} {name}")
    return found


if __name__ == "__main__":
    entries = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items())
    print("{\n" + ",\n".join(entries) + "\n}")
