"""Keeping PyTorch's faster, rounded arithmetic away from differences of neighbours.

On a smooth field L[u] is far smaller than the weights times u, so rounding u to the ten bits of
TF32 or of a 16-bit type leaves no correct digit.
"""

import torch


def working_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The type to compute in, for operands of this type. FFTs lack the 16-bit types as well."""
    if device.type != "mps" and _products_may_round():  # MPS has neither TF32 nor float64
        return torch.float64
    return torch.promote_types(dtype, torch.float32)


def no_autocast(device: torch.device) -> torch.autocast:
    """A context in which operations keep the type of their operands."""
    return torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False)


def autocasts(device: torch.device) -> bool:
    """Whether autocast is on for this device."""
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def _products_may_round() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # torch has no single answer once a backend's own setting was lowered
        return True


# What torch.compiler.assume_constant_result does, without the second that its import takes.
_products_may_round._dynamo_marked_constant = True  # type: ignore[attr-defined]
