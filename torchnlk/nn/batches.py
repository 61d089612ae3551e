"""Finding u and its geometry in a batch, and calling a model on it, as users write them."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchnlk._arrays import real_tensor
from torchnlk.geometry.cloud import PointCloud
from torchnlk.operator.material import checked_material


class Inputs(NamedTuple):
    """What a model is called with, for samples that share a geometry."""

    u: Tensor
    dx: Any = None  # a spacing, one per axis, a cloud, or None
    material: Tensor | None = None


def inputs_of(batches: Any, like: Tensor, dx: Any = None) -> Iterator[Inputs]:
    """Yield the inputs, on the device of `like`, from one batch or an iterable of them.

    A batch is u, a pair (u, f), or a dict with u as "x". A dict may hold a "material", and a "dx"
    or a "cloud" that takes the place of `dx`.
    """
    if isinstance(batches, Tensor | np.ndarray | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable):
        raise TypeError(
            f"Cannot calibrate on a {type(batches).__name__}. "
            "Pass a tensor (batch, channels, *grid) or an iterable of them."
        )
    for batch in batches:
        u = batch[0] if isinstance(batch, list | tuple) else batch
        keys = u if isinstance(u, Mapping) else {}
        u = keys.get("x", u)
        if not isinstance(u, Tensor | np.ndarray):
            raise TypeError(
                f'A batch is a {type(u).__name__}. Pass tensors u, pairs (u, f) or {{"x": u}}, '
                "for instance through a generator that picks u from each batch."
            )
        u = u.to(like.device) if isinstance(u, Tensor) else real_tensor("u", u).to(like)
        material, own = material_in(keys, u), geometry_in(keys)
        for rows, where in [(slice(None), dx)] if own is None else runs(per_sample(own, u)):
            yield Inputs(u[rows], where, None if material is None else material[rows])


def geometry_in(batch: Mapping[str, Any]) -> Any:
    """The batch's "dx" or "cloud", as it stands there; None if it has neither."""
    dx, cloud = batch.get("dx"), batch.get("cloud")
    if dx is not None and cloud is not None:
        raise ValueError('A batch holds both "dx" and "cloud". Keep the one that its u is on.')
    if cloud is not None and not is_cloud(cloud):
        raise TypeError(
            f'The "cloud" of a batch is a {type(cloud).__name__}. Pass a torchnlk.PointCloud, or a '
            "list with one for each sample."
        )
    return cloud if dx is None else dx


def is_cloud(given: Any) -> bool:
    """Whether this is a cloud, or a list of them."""
    each = given if isinstance(given, list | tuple) else [given]
    return all(isinstance(one, PointCloud) for one in each)


def per_sample(given: Any, u: Tensor) -> list[Any]:
    """Each sample's cloud, spacing, or tuple of spacings, from what `geometry_in` found."""
    if is_cloud(given):
        each = list(given) if isinstance(given, list | tuple) else [given]
    else:
        each = _spacings(given, len(u), u.ndim - 2)
    if len(each) not in (1, len(u)):
        raise ValueError(
            f'A batch of {len(u)} samples has {len(each)} values of "dx" or "cloud". Give one for '
            "all samples, or one for each."
        )
    return each * len(u) if len(each) == 1 else each


def runs(geometries: Sequence[Any]) -> Iterator[tuple[slice, Any]]:
    """Yield each stretch of samples with one geometry, and that geometry."""
    start = 0
    for where, same in groupby(geometries):
        stop = start + len(list(same))
        yield slice(start, stop), where
        start = stop


def material_in(batch: Mapping[str, Any], u: Tensor) -> Tensor | None:
    """The batch's "material" as (samples, 1, *points), if it has one."""
    if batch.get("material") is None:
        return None
    material = checked_material(batch["material"], u.shape[2:], len(u)).to(u)
    return material.expand(len(u), *material.shape[1:])


def call(model: nn.Module, u: Tensor, dx: Any, material: Tensor | None = None) -> Tensor:
    """Run `model(u, dx)`, or `model(u)` for a model such as an FNO, whose forward needs no dx."""
    inner = _unwrapped(model)
    parameters = inspect.signature(inner.forward).parameters
    if material is not None and "material" not in parameters:
        raise TypeError(
            f'The batch has a "material", and this {type(inner).__name__} takes none. Give its '
            "forward an argument of that name, or make the material a channel of u."
        )
    more = {} if material is None else {"material": material}
    if dx is None and "dx" in parameters and parameters["dx"].default is inspect.Parameter.empty:
        raise TypeError(f"This {type(inner).__name__} needs the grid spacing. Pass dx.")
    if dx is None or not takes_dx(model):
        return model(u, **more)
    return model(u, dx=dx, **more) if "dx" in parameters else model(u, dx, **more)


def takes_dx(model: nn.Module) -> bool:
    """Whether `forward` has an argument of that name, or needs a second one."""
    parameters = inspect.signature(_unwrapped(model).forward).parameters
    first_two = [p for p in list(parameters.values())[:2] if p.name != "material"]
    required = [p for p in first_two if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    many = any(p.kind is p.VAR_POSITIONAL for p in required)
    return "dx" in parameters or len(required) == 2 or many


def _unwrapped(model: nn.Module) -> nn.Module:
    """Compiled and parallel models hide the signature of the model inside them."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(model.module)
    return _unwrapped(model.get_submodule("_orig_mod")) if hasattr(model, "_orig_mod") else model


def _spacings(dx: Any, samples: int, ndim: int) -> list[Any]:
    """One entry for all samples, or one for each."""
    plain = isinstance(dx, list | tuple)
    if plain and all(isinstance(axis, Tensor) for axis in dx):
        dx = torch.stack(dx, -1)  # a DataLoader batches a tuple as one tensor for each axis
    values = real_tensor("dx", dx) if hasattr(dx, "shape") else torch.tensor(dx, dtype=torch.double)
    if values.ndim > 1:
        return [tuple(row) for row in values.flatten(1).tolist()]
    if len(values.unique()) == 1:
        return [values.flatten()[0].item()]
    if len(values) == ndim == samples and not plain:
        raise ValueError(
            f'The "dx" of a batch is {values.tolist()}, which may be for each axis or for each '
            "sample. Give a tuple for the axes, or an array (samples, axes)."
        )
    return [tuple(values.tolist())] if len(values) == ndim else values.tolist()
