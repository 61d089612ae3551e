"""How a mode's ω² changes with the kernel. It needs only `apply`, so L may be any function of φ."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_VALUES = 2**18  # of the fields that are taken at once


def slopes(operator: "Operator", left: Tensor, right: Tensor) -> Tensor:
    """The gradients of Re Σ conj(left) · −L[right] in the coefficients: (count, *their shape).

    Both are (count, samples, channels, *points), and `left` is shaped like L's value.
    """
    if left.is_complex() or right.is_complex():
        left, right = (torch.cat([(a + 0j).real, (a + 0j).imag], 1) for a in (left, right))
    at_once = max(_VALUES // right.shape[1:].numel(), 1)
    found: list[Tensor] = []
    with torch.inference_mode(False), torch.enable_grad():
        for weights, fields in zip(left.split(at_once), right.split(at_once), strict=True):
            # Each form gets a group with its own copy of the kernel, so one pass serves them all.
            copies = operator.coefficients.detach().repeat(len(fields), 1, 1).requires_grad_()
            many = replace(operator, coefficients=copies, groups=len(fields) * operator.groups)
            weights, fields = (a.transpose(0, 1).flatten(1, 2).clone() for a in (weights, fields))
            found += torch.autograd.grad(-(weights * many.apply(fields)).sum(), copies)
    return torch.cat(found).view(len(right), *operator.coefficients.shape)
