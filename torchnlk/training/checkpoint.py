"""What a Lightning checkpoint holds for torchnlk, under the key "torchnlk": plain values only."""

import pickle
from typing import Any

import torch
from torch import nn

from torchnlk._checks import choice
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator

KEY = "torchnlk"
VERSION = 1

_MODELS: dict[str, Any] = {cls.__name__: cls for cls in (NonlocalLayer, NonlocalOperator)}
_DTYPES = ("float16", "bfloat16", "float32", "float64")


def config_of(model: Any) -> dict[str, Any] | None:
    """The arguments that rebuild one of our own models; None for any other, subclasses included."""
    return model.config() if type(model) in _MODELS.values() else None


def describe(model: nn.Module, strength: float | None) -> dict[str, Any]:
    """The entry to store."""
    return {
        "version": VERSION,
        "model": type(model).__name__,
        "config": config_of(model),
        "dtype": str(next(model.parameters()).dtype).removeprefix("torch."),
        "strength": strength,
        "random_state": torch.get_rng_state(),
    }


def read(source: Any) -> Any:
    """Load a checkpoint from a path or an open file, without running any code in it."""
    try:
        saved = torch.load(source, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        raise ValueError(
            f"{source} is damaged, or holds more than tensors and plain values. "
            "Pass a checkpoint that OperatorRegression wrote."
        ) from None
    if hasattr(source, "seek"):
        source.seek(0)
    return saved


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
    return entry


def rebuild(entry: dict[str, Any], model: nn.Module | None) -> nn.Module:
    """A model to load the weights into, in the saved dtype: the given one, or one of our own."""
    dtype = getattr(torch, choice("dtype", entry["dtype"], _DTYPES))
    if model is not None:
        # A cast would also strip the imaginary part of complex weights, so only cast if needed.
        return model if next(model.parameters()).dtype == dtype else model.to(dtype)
    if entry["config"] is None:
        raise ValueError(
            f"This checkpoint holds the weights of a {entry['model']!r}, which torchnlk cannot "
            "build. Build one and pass it: load_from_checkpoint(path, model=...)."
        )
    return _MODELS[choice("model", entry["model"], list(_MODELS))](**entry["config"], dtype=dtype)


def start_next_epoch_afresh(saved: dict[str, Any]) -> None:
    """Clear the batch count of an epoch that is over.

    Lightning keeps it if `max_steps` ended the run, and would resume with an epoch of one batch.
    """
    loop = saved.get("loops", {}).get("fit_loop", {})
    batches, epochs = loop.get("epoch_loop.batch_progress"), loop.get("epoch_progress")
    if batches and epochs and epochs["total"]["processed"] == epochs["total"]["ready"]:
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
