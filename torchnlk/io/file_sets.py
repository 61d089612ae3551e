"""Which files belong together: one array each, one frame each, or whole data sets."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import Any

import numpy as np

from torchnlk.io.formats.atoms import Frame
from torchnlk.io.formats.detect import read_source
from torchnlk.io.formats.displacements import atom_variables
from torchnlk.io.formats.series import join_files
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.coordinates import SAME_STEP
from torchnlk.io.interpretation.interpret import interpret
from torchnlk.io.names import natural, plays, set_name
from torchnlk.io.options import FIELDS, NoTrajectory, Options
from torchnlk.io.variable import Variable, about

_File = tuple[str, list[Variable]]


def load_files(given: Any, options: Options) -> list[_File]:
    """Return the name and the variables of each file, or of each set of files that make one."""
    several = isinstance(given, Iterable) and not isinstance(given, str | np.ndarray)
    items = list(given) if several and not _in_memory(given) else [given]
    if not items or not all(isinstance(i, str | os.PathLike) or _in_memory(i) for i in items):
        raise TypeError(
            f"path={given!r:.60} names no file. Pass a path, a list of paths, "
            "an xarray Dataset or a pandas DataFrame."
        )
    files: list[Any] = []
    atoms: list[Any] = []
    for source in (source for item in items for source in _expand(item)):
        with about(name := type(source).__name__ if _in_memory(source) else str(source)):
            found: Any = read_source(source, options)
        (atoms if found and isinstance(found[0], Frame) else files).append((name, found))
    return _merged([*files, *atom_variables(atoms)] if atoms else files)


def understand(files: Sequence[_File], options: Options) -> list[Contents]:
    """Interpret the files, which must go together."""
    contents, alone = [], len(files) == 1
    try:
        for name, variables in files:
            with about(name):
                contents.append(interpret(name, variables, options, alone))
    except NoTrajectory:
        if alone:
            raise
        return _as_frames(files, options)
    single = all(file.fields["u"].shape[:2] == (1, 1) for file in contents)
    if single and not all(contents[0].domain.has_cloud_of(file.domain) for file in contents):
        with suppress(ValueError):  # they may be one body, with each file's u added to its points
            return _as_frames(files, options)
    if len({file.domain.cloud is None for file in contents}) > 1 and not options.as_cloud:
        return understand(files, replace(options, as_cloud=True))
    for file in contents[1:]:
        with about(file.name):
            _require_alike(contents[0], file)
    return contents


def _as_frames(files: Sequence[_File], options: Options) -> list[Contents]:
    with about(name := set_name([name for name, _ in files])):
        return [interpret(name, join_files(files), options, alone=True)]


def _in_memory(item: Any) -> bool:
    return any(k.__name__ in ("Dataset", "DataArray", "DataFrame") for k in type(item).__mro__)


def _expand(item: Any) -> list[Any]:
    """Turn a folder, or a pattern that no shell has expanded, into its files."""
    if _in_memory(item):
        return [item]
    path = Path(item).expanduser()
    found = []
    if path.is_dir():
        found = [p for p in path.iterdir() if p.is_file() and not p.name.startswith(".")]
        # Notes, parameters and the heavy data of an index lie beside the data.
        found = [p for p in found if p.suffix in (".pvd", ".series", ".xdmf", ".xmf")] or found
        kinds = Counter(natural(p.suffix)[0][0] for p in found)
        found = [p for p in found if natural(p.suffix)[0][0] == kinds.most_common(1)[0][0]]
    elif not path.exists():
        found = [Path(name) for name in glob(str(path))]  # noqa: PTH207 (Path.glob needs a root)
    return sorted(found, key=lambda p: natural(str(p))) or [path]


def _merged(files: list[_File]) -> list[_File]:
    """Read files that each hold one array, as x.npy, u.npy and f.npy do, as one file."""
    own = [_own_array(name, variables) for name, variables in files]
    if None in own or not 1 < len(files) == len(set(own)):
        return files
    merged: dict[str, Variable] = {}
    for name, variables in files:
        for variable in variables:
            known = merged.setdefault(variable.name, variable)
            if known is not variable and not np.array_equal(known.stored(), variable.stored()):
                raise ValueError(
                    f"{name}: {variable.name} differs between the files. Use the same."
                )
    return [(set_name([name for name, _ in files]), list(merged.values()))]


def _own_array(name: str, variables: Sequence[Variable]) -> str | None:
    """Return the name of a file's only array, or of the field that it is named after."""
    fields = [
        v.name for v in variables if len(variables) == 1 or any(plays(r, v.name) for r in FIELDS)
    ]
    is_own = len(variables) == 1 or fields == [Path(name).name.partition(".")[0]]
    return fields[0] if is_own else None


def _require_alike(first: Contents, other: Contents) -> None:
    ours, theirs = first.domain, other.domain
    if (first.t is None) != (other.t is None):
        difference = "one has pairs and the other trajectories"
    elif len(ours.letters) != len(theirs.letters):
        difference = f"it is {len(theirs.letters)}-D here and {len(ours.letters)}-D there"
    elif not np.allclose(ours.dx, theirs.dx, SAME_STEP, 0):
        difference = f"dx is {other.dx} here and {first.dx} there"
    elif first.channels != other.channels:
        difference = f"u and f have {other.channels} channels here and {first.channels} there"
    elif ("material" in first.fields) != ("material" in other.fields):
        difference = "only one has a material"
    else:
        return
    raise ValueError(f"this file does not go with {first.name}: {difference}. Fit them apart.")
