"""The result of `fit_model`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk.diagnostics import of_optimum, profiles
from torchnlk.diagnostics.verdict.wording import counted, labelled, percent, with_band
from torchnlk.solver.optimum import Optimum
from torchnlk.solver.posterior import Solution

_WIDE_BAND = 0.5  # of φ: with more, not even the kernel's size is known to a factor of three
_LISTED = 4  # entries of a parameter that the summary shows


class ModelFit:
    """How well the data knows the kernels and parameters that `fit_model` found.

    It does not follow later changes to the model. Functions of r take a `layer`, as a submodule or
    its name, if there are several, and the rest as those of a `KernelFit` do.

    Attributes:
        strength: λ, for the loss and the penalty of `OperatorRegression`.
        noise: the deviation of the noise in the observed values, if the residual is noise.
        residual: ‖prediction − observed‖ / ‖observed‖.
        steps, converged: of the Gauss–Newton loop.
        warnings: the doubts raised during the fit.
    """

    def __init__(self, optimum: Optimum, weights: Mapping[Any, str]) -> None:
        """`weights` has the name of each layer's weight, by the layer and by the layer's name."""
        self._optimum, self._weights = optimum, weights
        self.strength, self.noise = optimum.strength, optimum.noise
        self.steps, self.converged = optimum.steps, optimum.converged
        self.residual = optimum.residual.relative
        self.warnings = tuple(finding.message for finding in of_optimum.findings(optimum))

    def kernel(
        self,
        r: Any,
        layer: Any = None,
        term: Any = None,
        species: Any = None,
        direction: Any = None,
    ) -> Tensor:
        """φ(r) in float64; 0 past the horizon."""

        def values(solution: Solution, r: Tensor) -> Tensor:
            return solution.functions(solution.coefficients.flatten(1).T, r)[0]

        return self._chosen(values, r, layer, term, species, direction)

    def kernel_std(
        self,
        r: Any,
        layer: Any = None,
        term: Any = None,
        species: Any = None,
        direction: Any = None,
    ) -> Tensor:
        """The standard deviation of φ(r); the 95% band is ± 1.96 times it."""
        return self._chosen(Solution.deviation, r, layer, term, species, direction)

    def identified(
        self,
        r: Any,
        layer: Any = None,
        term: Any = None,
        species: Any = None,
        direction: Any = None,
    ) -> Tensor:
        """True where the data determines φ(r), False where it is the prior's guess."""
        return self._chosen(Solution.identified, r, layer, term, species, direction)

    def parameter_std(self, name: str) -> Tensor:
        """The standard deviation of each entry of a parameter, named as in `named_parameters`."""
        if name not in self._others:
            raise ValueError(
                f"{name!r} is not among the fitted parameters {self._others}. Pass one of those, "
                "or for a layer, use kernel_std."
            )
        with torch.no_grad():
            return self._optimum.std(name)

    def summary(self) -> str:
        """How far to trust the fit, and what it found. It is ASCII, for any terminal."""
        optimum, bands = self._optimum, {name: self._band(name) for name in self._solutions}
        verdict = "Converged, and no check found a fault. Nothing was held out."
        if self.warnings:
            verdict = "In doubt. Read the warnings before you use this fit."
        elif any(band is None or band > _WIDE_BAND for band, _ in bands.values()):
            verdict = "The data does not determine every kernel. Others fit as well."
        values = counted(int(optimum.residual.count), "value")
        rows = [("Verdict", verdict)]
        rows += [("Residual", f"{percent(self.residual)} of {values}; noise {self.noise:.3g}")]
        for name, (band, share) in bands.items():
            width = f", where the 95% band is {percent(band)} of φ on each side" * bool(share)
            label = name.removesuffix("weight").removesuffix(".") or "Kernel"
            rows.append((label, f"identified on {percent(share)} of ρ{width}"))
        rows += [(name, self._described(name)) for name in self._others]
        chosen = "evidence" if optimum.options.strength is None else "given"
        rows += [("Strength", f"λ = {self.strength:.3g} ({chosen}), {counted(self.steps, 'step')}")]
        return "ModelFit\n" + labelled([*rows, *(("Warning", own) for own in self.warnings)])

    def plot(self, truth: Any = None, layer: Any = None) -> Any:
        """A matplotlib figure of a layer's kernels with their bands, for its first output.

        `truth` is drawn for comparison, as in `KernelFit.plot`.
        """
        from torchnlk.report import kernels  # matplotlib is slow to load

        name = self._name(layer)
        nodes, solution = self._optimum.spaces[name].nodes, self._solutions[name][0]
        rule = "riemann" if nodes.pointwise else "interpolated"
        fit: Any = SimpleNamespace(
            solution=solution, radii=torch.tensor(nodes.radii), quadrature=rule
        )
        return kernels.kernel_figure([kernels.trace_of(fit)], truth)

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _solutions(self) -> dict[str, list[Solution]]:
        optimum = self._optimum
        spaces = optimum.spaces.items()
        return {name: [optimum.solution(name, k) for k in range(own.rows)] for name, own in spaces}

    @property
    def _others(self) -> list[str]:
        unknowns = self._optimum.misfit.unknowns
        return unknowns.numbers + unknowns.fields

    def _name(self, layer: Any) -> str:
        if layer is None and len(self._optimum.spaces) == 1:
            return next(iter(self._optimum.spaces))
        if not isinstance(layer, str | nn.Module) or layer not in self._weights:
            names = [name for name in self._weights if isinstance(name, str)]
            raise ValueError(f"The fitted layers are {names}. Pass one of them as layer=.")
        return self._weights[layer]

    def _chosen(
        self, of: Callable[..., Tensor], r: Any, layer: Any, term: Any, species: Any, direction: Any
    ) -> Tensor:
        name = self._name(layer)
        layout, r = self._optimum.spaces[name].layout, self._optimum.spaces[name].basis.radii(r)
        rows = torch.stack([of(solution.along(direction), r) for solution in self._solutions[name]])
        groups, summed = rows.split(layout.columns), direction is not None
        values = torch.cat([layout.select(group, term, species, summed) for group in groups])
        return values[0, 0] if values.shape[:2] == (1, 1) else values

    def _band(self, name: str) -> tuple[float | None, float]:
        """The band's size beside the kernel's where that is identified, and that share of ρ."""
        radii = torch.tensor(self._optimum.spaces[name].nodes.radii)
        found = [own for row in self._solutions[name] for own in profiles.profiles(row, radii)]
        known = [replace(own, rho=own.rho * own.identified) for own in found]
        share = sum(own.rho.sum() for own in known) / sum(own.rho.sum() for own in found)
        return profiles.relative_size(known, [profiles.BAND * own.std for own in known]), share

    def _described(self, name: str) -> str:
        values = self._optimum.values[name].flatten()
        if name in self._optimum.misfit.unknowns.fields:
            span = f"{values.min():.3g} to {values.max():.3g}"
            return f"{counted(len(values), 'value')} from {span}, under a prior"
        halves = profiles.BAND * self.parameter_std(name).flatten()
        shown = map(with_band, values[:_LISTED].tolist(), halves.tolist())
        return ", ".join(shown) + ", ..." * (len(values) > _LISTED)
