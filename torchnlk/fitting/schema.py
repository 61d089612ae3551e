"""Every key of the kernel file, and what it holds.

The keys never change. If an attribute gets another name, its entry says so with `named`. A new key
needs a default in its class, for the files that lack it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.record import Diagnostics, Finding
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.solver.posterior import Band, Solution
from torchnlk.solver.resolution import Resolution
from torchnlk.solver.strength import Curve
from torchnlk.trajectories.preview import ForecastPreview


@dataclass(frozen=True)
class Entry:
    """How one attribute becomes tensors and plain values, and comes back. None stays None."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]
    attribute: str | None = None

    def named(self, attribute: str) -> "Entry":
        """The same, for an attribute whose name is not the key."""
        return replace(self, attribute=attribute)


def record(build: Callable[..., Any], /, **entries: Entry) -> Entry:
    """An object that is stored as a dictionary, and restored by `build(**attributes)`."""

    def write(source: Any) -> dict[str, Any]:
        values = {key: getattr(source, entry.attribute or key) for key, entry in entries.items()}
        return {key: None if v is None else entries[key].write(v) for key, v in values.items()}

    def read(content: dict[str, Any]) -> Any:
        values = {key: None if v is None else entries[key].read(v) for key, v in content.items()}
        return build(**{entries[key].attribute or key: value for key, value in values.items()})

    return Entry(write, read)


def _each(entry: Entry, container: type = tuple) -> Entry:
    return Entry(
        lambda values: container(map(entry.write, values)),
        lambda values: container(map(entry.read, values)),
    )


def _value(*kinds: type) -> Entry:
    def write(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: write(entry) for key, entry in value.items()}
        if isinstance(value, Tensor):
            return value.detach().clone()  # a view would bring its whole storage along
        if isinstance(value, tuple):
            return tuple(map(write, value))
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

    def read(value: Any) -> Any:
        if not isinstance(value, kinds):
            raise TypeError(f"it has a {type(value).__name__} in place of a {kinds[0].__name__}")
        return value

    return Entry(write, read)


NUMBER, TEXT, FLAG, TENSOR = _value(Real), _value(str), _value(bool), _value(Tensor)
LABELS, BY_NAME = _value(tuple, list), _value(dict)
ARRAY = Entry(lambda array: torch.from_numpy(array.copy()), Tensor.numpy)


def _layout(keys: tuple[str, ...], **others: Any) -> Layout:
    return Layout.checked(keys, **others)


_SOLUTION = record(
    Solution,
    basis=record(
        Basis.checked, kind=TEXT, horizon=NUMBER, size=NUMBER, degree=NUMBER, grading=NUMBER
    ),
    layout=record(
        _layout,
        terms=_each(TEXT).named("keys"),
        ndim=NUMBER,
        inputs=NUMBER,
        outputs=NUMBER,
        species=LABELS,
        stacked=FLAG,
        harmonics=NUMBER,
    ),
    coefficients=TENSOR,
    eigenvectors=TENSOR,
    normal=TENSOR,
    metric=TENSOR,
    posterior=TENSOR,
    variance=NUMBER,
    total=NUMBER,
    exploration=TENSOR,
    directions=TENSOR,
    amplitudes=TENSOR,
    shells=TENSOR,
    right=TENSOR,
    band=record(
        Band,
        adapted=FLAG,
        explained=FLAG,
        reach=NUMBER,
        resolution=record(Resolution, step=NUMBER, edge=NUMBER, peak=NUMBER),
    ),
)

_DIAGNOSTICS = record(
    Diagnostics,
    frames=record(
        ForecastPreview,
        t=TENSOR,
        x=TENSOR,
        measured=TENSOR,
        forecast=TENSOR,
        error=TENSOR,
        unchanged=TENSOR,
        noise=NUMBER,
        label=TEXT,
        diffusion=TENSOR,
    ),
    findings=_each(record(Finding, check=TEXT, message=TEXT, share=NUMBER)),
    checked=_each(TEXT),
    local_std=BY_NAME,
    fold_residuals=_each(NUMBER),
    blocked=FLAG,
)

# The attributes of a `KernelFit`.
FIT = {
    "dx": _value(Real, tuple),
    "cloud": record(
        PointCloud, points=ARRAY, volumes=ARRAY, cell=ARRAY, species=LABELS, masses=ARRAY
    ),
    "boundary": TEXT,
    "quadrature": TEXT,
    "regularizer": TEXT,
    "selector": TEXT,
    "strength": NUMBER,
    "samples": NUMBER,
    "loss": NUMBER,
    "residual": NUMBER,
    "held_out": NUMBER,
    "noise": NUMBER,
    "noise_u": NUMBER,
    "local": BY_NAME,
    "order": NUMBER,
    "average": NUMBER,
    "excited": _each(NUMBER),
    "material": TENSOR,
    "radii": TENSOR,
    "rho": TENSOR,
    "eigenvalues": TENSOR,
    "curve": record(Curve, strength=ARRAY, score=ARRAY, loss=ARRAY, norm=ARRAY),
    "warnings": _each(TEXT),
    "source": TEXT,
    "method": TEXT,
    "solution": _SOLUTION,
    "diagnostics": _DIAGNOSTICS,
    "preview": record(
        Preview,
        coordinates=_each(TENSOR, list),
        u=TENSOR,
        f=TENSOR,
        prediction=TENSOR,
        scattered=FLAG,
    ),
}
