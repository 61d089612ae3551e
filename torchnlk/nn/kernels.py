"""The part of a layer that needs no geometry: its kernels, their norm and their state."""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk._arrays import real_tensor
from torchnlk._errors import warn
from torchnlk._limits import MAX_DIRECTIONS, MAX_UNKNOWNS, refuse_above
from torchnlk.assembly.eigenpairs import Eigenpairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import DEFAULT_TERMS
from torchnlk.nn import state
from torchnlk.nn.coordinates import Coordinates, forget_history
from torchnlk.operator.applying.precision import no_autocast, working_dtype
from torchnlk.operator.solid import kappa_over_shear

# Calibration changes a weight's meaning for every layer that shares it, and a weight does not know
# its layers. So each layer is noted, weakly.
_alive: "weakref.WeakSet[Kernels]" = weakref.WeakSet()


class Kernels(nn.Module):
    """The kernels of `groups` operators, each with this layout, under one trainable weight."""

    def __init__(self, layout: Layout, basis: Basis, groups: int, **factory: Any) -> None:
        super().__init__()
        self.layout, self._basis, self.groups = layout, basis, groups
        if layout.state and groups > 1:
            raise ValueError('The "state" term is one solid. Use groups=1, and a layer for each.')
        shape = (groups * layout.columns, layout.slots, basis.size)
        unknowns = layout.slots * basis.size
        remedy = "Lower num_basis, raise groups, or use fewer terms or species."
        refuse_above(MAX_UNKNOWNS, unknowns, "coefficients per output", 4.0 * unknowns**2, remedy)
        entries = groups * unknowns**2
        refuse_above(
            MAX_DIRECTIONS, entries, "eigenvector entries", 8.0 * entries, "Lower num_basis."
        )
        if (dtype := factory["dtype"]) is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype={dtype} cannot hold a kernel. Use a real floating-point type.")
        self.weight = nn.Parameter(torch.empty(shape, **factory))
        ball = (2, math.pi, 4 * math.pi / 3)[layout.ndim - 1] * basis.horizon**layout.ndim
        self._coordinates = Coordinates(shape, groups, ball, layout.measure_of.tolist(), **factory)
        self.reset_parameters()
        self._register_terms()
        _alive.add(self)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        _alive.add(self)

    @property
    def basis(self) -> Basis:
        """The functions in which each kernel is expanded."""
        return self._basis

    @property
    def coordinates(self) -> Coordinates:
        """The map from the weight to the coefficients, and the norm."""
        return self._coordinates

    @property
    def calibrated(self) -> bool:
        """Whether the layer has a norm, from `calibrate`, a fit or a loaded state."""
        return self.coordinates.calibrated

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget any calibration, and draw kernels that integrate to about ±1 / √fan-in."""
        self.coordinates.reset_parameters()
        layout = self.layout
        lowest = [term.order_of(layout.ndim) == term.orders[0] for term in layout.terms]
        places = [layout.places(t)[:, own] for t, own in zip(layout.terms, lowest, strict=True)]
        fan_in = sum(own[0, :, 0].size for own in places)
        self.weight.uniform_(-0.5, 0.5).add_(self.weight.new_tensor(self.basis.constant))
        if fan_in > 1:
            signs = 2 * torch.randint_like(self.weight[..., :1], 2) - 1
            # Kernels that do not mix channels start positive, as a stiffness or a diffusion is.
            for term, own in zip(self.layout.terms, places, strict=True):
                if not term.mixes or own[0, :, 0].size == 1:
                    signs.view(self.groups, -1)[:, own.ravel().tolist()] = 1
            self.weight.mul_(signs / math.sqrt(fan_in))
        for term, own in zip(layout.terms, lowest, strict=True):
            if not own.all():  # higher orders start too small to change the kernel's sign
                higher = layout.places(term)[:, ~own].ravel().tolist()
                kernels = self.weight.view(self.groups, -1, self.basis.size)
                kernels[:, higher] *= (torch.rand_like(kernels[:, higher, :1]) - 0.5) / len(own)

    def coefficients(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The kernels' coefficients, shaped like the weight, in at least this precision."""
        dtype = torch.promote_types(self.weight.dtype, dtype)
        with no_autocast(self.weight.device):
            weight = self.weight.to(working_dtype(dtype, self.weight.device))
            return self.coordinates(weight).to(dtype)

    def kernel(
        self, r: Any, term: Any = None, species: Any = None, direction: Any = None
    ) -> Tensor:
        """φ(r) as (out_channels, in_channels // groups, *r.shape); 0 past the horizon.

        A term whose one kernel serves all channels gives (groups, 1, *r.shape), and one with a
        kernel per axis has that axis before r's. `term` and `species`, a pair of labels, may be
        left out where there is one choice. A `direction` (ndim,) sums the harmonics, and the axes
        of a drift. Without one, this is the lowest order.
        """
        places = self._places(term, species, direction is not None)
        coefficients = self.layout.along(self.coefficients(), direction)
        own = coefficients.flatten(0, 1)[places.ravel().tolist()].unflatten(0, places.shape)
        return self.basis.evaluate(own, real_tensor("r", r).to(own.device)).to(self.weight.dtype)

    @torch.no_grad()
    def set_kernel(
        self,
        kernel: Callable[[Tensor], Any],
        term: Any = None,
        species: Any = None,
        poisson: float | None = None,
    ) -> None:
        """Set φ to the least-squares fit of `kernel(r)`, which broadcasts to `self.kernel(r)`.

        r is a float64 CPU tensor. A calibrated layer keeps only the identifiable part. The
        higher harmonics become 0. For "state", `poisson` sets κ for that Poisson ratio, in 2-D
        under plane stress; without it κ becomes 0, as for bonds.
        """
        places = self._places(term, species)

        def sample(r: np.ndarray) -> np.ndarray:
            given = real_tensor("kernel(r)", kernel(torch.from_numpy(r))).double().cpu()
            values = np.broadcast_to(given.numpy(), (*places.shape, len(r)))
            if not np.isfinite(values).all():
                raise ValueError("kernel(r) is NaN or infinite within the horizon. Cap or fix it.")
            return values.reshape(-1, len(r))

        # The old kernels may be anything, NaN included, and must not reach the ones that are set.
        coefficients = self.coefficients(torch.float64).nan_to_num()
        fitted = torch.from_numpy(self.basis.project(sample)).to(coefficients)
        every = self.layout.places(self.layout.term(term))[self.layout.pair(species)]
        coefficients.view(self.groups, -1, self.basis.size)[:, every.ravel().tolist()] = 0
        coefficients.view(-1, self.basis.size)[places.ravel().tolist()] = fitted
        if poisson is not None:
            ratio = kappa_over_shear(self.layout, poisson)
            coefficients[0, every[-1].item()] = ratio * fitted[0]
        self.weight.copy_(self.coordinates.weight_for(coefficients))

    def rkhs_penalty(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The squared SIDA-RKHS norm Σ c_k² / λ_k over all outputs, in at least this precision."""
        self._require_calibration()
        weight = self.weight.to(torch.promote_types(self.weight.dtype, dtype))
        return (weight.flatten(1) * self.coordinates.norm).square().sum()

    def l2_penalty(self) -> Tensor:
        """The sum of the squared basis coefficients: a scalar."""
        return self.coefficients().square().sum()

    def L2_penalty(self) -> Tensor:
        """The squared norm of the kernels in L²(ρ): a scalar."""
        self._require_calibration()
        rows = self.coefficients().reshape(self.groups, self.layout.columns, -1)
        return (self.coordinates.weigh(rows) * rows).sum()

    @torch.no_grad()
    def rebase(
        self,
        spectra: Sequence[Eigenpairs],
        metric: Tensor,
        relative: bool = False,
        size: float | None = None,
    ) -> None:
        """Change the weight to the coordinates of a solved calibration."""
        size = None if size is None else _checks.positive("size", size)
        coefficients = self.coefficients(torch.float64)
        self.weight.copy_(self.coordinates.rebase(coefficients, spectra, metric, relative, size))
        self._announce()

    def _announce(self) -> None:
        """Tell optimizers and tied layers that the weight has a new meaning."""
        forget_history(self.weight)
        for other in list(_alive):
            if other is not self and other._parameters.get("weight") is self.weight:
                other.coordinates.load_state_dict(self.coordinates.state_dict())
        if not self.rkhs_penalty().isfinite():
            warn(
                f"In the units of this data the RKHS norm overflows {self.weight.dtype}. "
                "Use dtype=torch.float64, or rescale u and the lengths to be nearer 1."
            )

    @torch.no_grad()
    def adopt(
        self,
        coefficients: Tensor,
        directions: Tensor,
        deviation: Tensor,
        amplitudes: Tensor,
        metric: Tensor,
        step: float = 1.0,
    ) -> None:
        """Take a fit's kernel and norm. A part outside the directions becomes a fixed offset.

        With several groups, all but the coefficients have an axis for those in front.

        Args:
            coefficients: shaped like the weight, (columns, slots, n).
            directions: (slots · n, rank).
            deviation, amplitudes: (rank,) and (columns, rank). The norm is Σ (a / deviation)².
            metric: B, (measures, n, n).
            step: the deviations by which a unit of weight moves an amplitude.
        """
        parts = (directions, deviation, amplitudes, metric, step * deviation)
        frame = (a if directions.ndim == 3 else a[None] for a in parts)
        self.weight.copy_(self.coordinates.assign(*frame).view_as(self.weight))
        rest = coefficients - self.coefficients().to(coefficients)
        self.coordinates.offset.copy_(rest.flatten(1) * self.coordinates.volume)
        self._announce()

    def get_extra_state(self) -> Tensor:
        """What the weight's meaning depends on, as a tensor for `state_dict`."""
        return state.encode(self._definition(), self.weight)

    def set_extra_state(self, digits: Tensor) -> None:
        """The weights mean nothing in another basis, so take up the one that they were saved in."""
        saved = state.decode(digits)
        basis = Basis.checked(**saved["basis"]) if "basis" in saved else self.basis
        if replace(basis, grading=self.basis.grading) == self.basis:
            self._basis = basis  # a default fit grades its knots unasked
        radial = {"harmonics": 0}  # which a definition leaves out
        ours, saved = radial | self._definition(), saved and radial | saved
        theirs = {key: value for key, value in saved.items() if value != ours.get(key)}
        if theirs and basis.size == self.basis.size:  # torch reports another size itself
            ours = {key: ours.get(key) for key in theirs}
            warn(
                f"The state was saved with {theirs}, and this layer has {ours}, so the kernel "
                "differs. Build the layer from the saved one's config()."
            )

    def _load_from_state_dict(self, saved: Any, prefix: str, metadata: Any, *args: Any) -> None:
        # The first release kept the basis in the metadata, which a state may have lost.
        if (key := prefix + "_extra_state") not in saved:
            known = (
                {"basis": metadata["basis"], "terms": DEFAULT_TERMS} if "basis" in metadata else {}
            )
            saved[key] = state.encode(known, torch.empty(0, device="cpu"))
        # Release 0.2.0 did not save the terms that are modules, so they stay as they are.
        inner = prefix + "term_modules."
        if "term_modules" in self._modules and not any(key.startswith(inner) for key in saved):
            saved.update(self.term_modules.state_dict(prefix=inner))
        super()._load_from_state_dict(saved, prefix, metadata, *args)

    def _register_terms(self) -> None:
        """Train, move and save the terms that are modules."""
        functions = [getattr(term, "function", None) for term in self.layout.terms]
        if modules := [function for function in functions if isinstance(function, nn.Module)]:
            self.term_modules = nn.ModuleList(modules)

    def _definition(self) -> dict[str, Any]:
        layout = self.layout
        terms: dict[str, Any] = {"terms": list(layout.keys), "species": list(layout.species)}
        terms |= {"harmonics": layout.harmonics} if layout.harmonics else {}
        return {"basis": asdict(self.basis), "ndim": layout.ndim} | terms

    def _places(self, term: Any, species: Any, summed: bool = False) -> np.ndarray:
        """`Layout.find`, with the outputs of all groups along the first axis."""
        places = self.layout.find(term, species, summed)
        each = self.layout.columns * self.layout.slots
        return np.concatenate([places + group * each for group in range(self.groups)])

    def _require_calibration(self) -> None:
        if not self.calibrated:
            raise NotCalibratedError(
                "This norm is built from data, and the layer is not calibrated. Call "
                "layer.calibrate(u, dx) or torchnlk.calibrate(model, batches, dx) first."
            )


class NotCalibratedError(ValueError, RuntimeError):
    """A norm was asked for before the data that defines it was seen."""
