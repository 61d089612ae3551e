"""Sparse matrices in compressed rows, and their product with dense columns."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.operator.tracing import is_real


class Rows(NamedTuple):
    """A CSR matrix as three dense tensors, which every device and tracer accepts."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, matrix: sparse.csr_array, dtype: torch.dtype, device: torch.device) -> "Rows":
        """Place a SciPy matrix. Indices of 32 bits are what the fast libraries take."""
        starts, columns = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
        values = torch.from_numpy(np.ascontiguousarray(matrix.data)).to(device, dtype)
        return cls(
            torch.from_numpy(starts).to(device), torch.from_numpy(columns).to(device), values
        )

    def between(self, first: int, last: int) -> "Rows":
        """The rows from `first` up to `last`."""
        starts = self.starts[first : last + 1]
        if len(starts) == len(self.starts):
            return self
        entries = slice(int(starts[0]), int(starts[-1]))
        return Rows(starts - entries.start, self.columns[entries], self.values[entries])

    def times(self, x: Tensor) -> Tensor:
        """The product with x (width, any), differentiable in x."""
        height = len(self.starts) - 1
        if not has_sparse_product(x):
            count = len(self.values)
            row = torch.repeat_interleave(self.starts.diff().long(), output_size=count)
            terms = self.values[:, None] * x.index_select(0, self.columns.long())
            return terms.new_zeros(height, x.shape[1]).index_add(0, row, terms)
        _hear_the_beta_warning()
        matrix = torch.sparse_csr_tensor(
            *self, (height, len(x)), device=x.device, check_invariants=False
        )
        if x.shape[1] == 1:
            return torch.mv(matrix, x[:, 0])[:, None]
        out = x.new_empty(height, x.shape[1])  # `matrix @ x` would fill and copy this as well
        return torch.addmm(out, matrix, x, beta=0, out=out)


def has_sparse_product(x: Tensor) -> bool:
    """Whether torch's sparse kernels serve x. Gathering and scattering serves everything else."""
    if x.device.type not in ("cpu", "cuda") or not is_real(x):
        return False
    transformed = (
        torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack()
    )
    if transformed or torch._C._functorch.is_legacy_batchedtensor(x):
        return False
    has_tangent = torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    return not (has_tangent or (x.requires_grad and torch.is_grad_enabled()))


@cache
def _hear_the_beta_warning() -> None:
    """torch says once per process that CSR tensors are new, which no user of ours can act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.ones(1, 1, device="cpu").to_sparse_csr()
