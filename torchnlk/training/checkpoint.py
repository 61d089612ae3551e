"""What a Lightning checkpoint holds for torchnlk, under the key "torchnlk": plain values only."""

import io
import os
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import fsspec
import torch
from torch import nn

from torchnlk._archive import is_damaged
from torchnlk._checks import choice
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.terms import resolve
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator

KEY = "torchnlk"
VERSION = 3

# What versions 1 and 2 lack, with the values that they stand for.
_ADDED = {"cloud": None, "loader_states": (), "loss": "squared", "grid": None}

_MODELS: dict[str, Any] = {cls.__name__: cls for cls in (NonlocalLayer, NonlocalOperator)}
_DTYPES = ("float16", "bfloat16", "float32", "float64")


def config_of(model: Any) -> dict[str, Any] | None:
    """The arguments that rebuild one of our own models; None for any other, subclasses included."""
    return model.config() if type(model) in _MODELS.values() else None


def describe(
    model: nn.Module,
    strength: float | None,
    cloud: PointCloud | None,
    grid: Sequence[int] | None,
    loss: Any,
    generators: Sequence[torch.Generator],
) -> dict[str, Any]:
    """The entry to store. `generators` are the global one and then the loader's."""
    return {
        "version": VERSION,
        "model": type(model).__name__,
        "config": config_of(model),
        "dtype": str(next(model.parameters()).dtype).removeprefix("torch."),
        "strength": strength,
        "cloud": None if cloud is None else _plain_cloud(cloud),
        "grid": None if grid is None else list(grid),
        "loss": loss_name(loss),
        "random_state": generators[0].get_state(),
        "loader_states": [generator.get_state() for generator in generators[1:]],
    }


def loss_name(loss: Any) -> str:
    """What stands for a loss in a file or a log."""
    if isinstance(loss, str):
        return loss
    return "function:" + getattr(loss, "__name__", type(loss).__name__).strip("<>")


def cloud_of(entry: dict[str, Any]) -> PointCloud | None:
    """The cloud that the model was trained on; None for a grid."""
    return PointCloud(**entry["cloud"]) if entry["cloud"] else None


def random_states(entry: dict[str, Any]) -> list[torch.Tensor]:
    """The states of the generators that `describe` was given."""
    return [state.cpu() for state in (entry["random_state"], *entry["loader_states"])]


def fetch(source: Any) -> io.BytesIO:
    """The bytes of an open file, a path or an fsspec URL."""
    if hasattr(source, "read"):
        return io.BytesIO(source.read())
    # fsspec would take "::" in a local name for a chain of URLs.
    if os.path.isfile(source):  # noqa: PTH113
        return io.BytesIO(Path(source).read_bytes())
    with fsspec.open(os.fspath(source), "rb", expand=False) as file:
        return io.BytesIO(file.read())


def read(content: io.BytesIO, name: Any) -> Any:
    """Load a checkpoint without running any code in it."""
    if is_damaged(content):
        raise ValueError(
            f"{name} is damaged: its content does not match its checksums. Copy it again, or "
            "train anew."
        )
    try:
        content.seek(0)
        return torch.load(content, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, ValueError):
        raise ValueError(
            f"{name} is damaged, or holds more than tensors and plain values. "
            "Pass a checkpoint that OperatorRegression wrote."
        ) from None
    finally:
        content.seek(0)


def entry_of(checkpoint: Any) -> dict[str, Any]:
    """The stored entry, if this version of the package can read it."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("version"), int):
        raise ValueError(
            "This file is not a checkpoint of OperatorRegression. "
            "If it is a kernel file, open it with torchnlk.load."
        )
    if entry["version"] > VERSION:
        raise ValueError(
            f"This checkpoint has format version {entry['version']}, and this torchnlk reads up to "
            f"{VERSION}. Upgrade to a newer torchnlk."
        )
    return _ADDED | entry


def rebuild(saved: dict[str, Any], model: nn.Module | None, terms: Any = None) -> nn.Module:
    """A model to load the weights into, in the saved dtype: the given one, or one of our own.

    `terms` supplies the functions among the saved terms, of which the entry has only the names.
    """
    entry = entry_of(saved)
    dtype = getattr(torch, choice("dtype", entry["dtype"], _DTYPES))
    if model is not None:
        # A cast would also strip the imaginary part of complex weights, so only cast if needed.
        return model if next(model.parameters()).dtype == dtype else model.to(dtype)
    if entry["config"] is None:
        raise ValueError(
            f"This checkpoint holds the weights of a {entry['model']!r}, which torchnlk cannot "
            "build. Build one and pass it: load_from_checkpoint(path, model=...)."
        )
    config = dict(entry["config"])
    if terms is None and any(".term_modules." in key for key in saved["state_dict"]):
        raise ValueError(
            f"A module among the terms {config['terms']} has weights in this checkpoint. Build one "
            "to take them, and pass it: load_from_checkpoint(path, terms=[module])."
        )
    if terms is not None:
        keys, given = config.get("terms", []), {term.key: term for term in resolve(terms)}
        if not set(given) <= set(keys):
            raise ValueError(
                f"terms= has {list(given)}, and the checkpoint's terms are {keys or 'the default'}"
                ". Pass the functions that it was trained with, under the same names."
            )
        config["terms"] = [given.get(key, key) for key in keys]
    kind = _MODELS[choice("model", entry["model"], list(_MODELS))]
    return kind(**config, dtype=dtype).to(dtype)  # the cast reaches terms that are modules


def start_next_epoch_afresh(saved: dict[str, Any]) -> bool:
    """Clear the batch count of an epoch that is over, and return whether it is.

    Lightning keeps it if `max_steps` ended the run, and would resume with an epoch of one batch.
    """
    loop = saved.get("loops", {}).get("fit_loop", {})
    batches, epochs = loop.get("epoch_loop.batch_progress"), loop.get("epoch_progress")
    if batches and epochs and epochs["total"]["processed"] == epochs["total"]["ready"]:
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
        return True
    return False


def _plain_cloud(cloud: PointCloud) -> dict[str, Any]:
    return {
        "points": torch.tensor(cloud.points),
        "volumes": torch.tensor(cloud.volumes),
        "cell": None if cloud.cell is None else torch.tensor(cloud.cell),
        "species": None if cloud.species is None else cloud.species.tolist(),
        "masses": None if cloud.masses is None else torch.tensor(cloud.masses),
    }
