"""The closed form for data that comes in batches, files or processes."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import torch

from torchnlk import _checks
from torchnlk.assembly import inputs
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.sums import Collector, Model, Sums
from torchnlk.fitting.describe import describe
from torchnlk.fitting.fit_kernel import fit_sums
from torchnlk.fitting.linearized import linearized_sums
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import geometry_of
from torchnlk.geometry.grid import BOUNDARIES, Grid
from torchnlk.kernel.local import resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES, quadrature_rule
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.nn import NonlocalLayer
from torchnlk.solver import closed_form
from torchnlk.solver.options import Options


class KernelAccumulator:
    """The statistics (G, g, ρ) of pairs (u, f), in memory that does not grow with the samples.

    The arguments are those of `fit_kernel`. Batches may differ in their grid's size. Without dx
    they are on clouds, and each may bring its own. `species` lists all labels of those clouds, and
    is needed only if the first cloud lacks some. The "state" term takes several passes over the
    pairs, so for that one they are kept.
    """

    def __init__(
        self,
        *,
        dx: float | Sequence[float] | None = None,
        horizon: float,
        ndim: int = 1,
        boundary: str = "valid",
        quadrature: str = DEFAULT_QUADRATURE,
        cloud: PointCloud | None = None,
        terms: Any = DEFAULT_TERMS,
        local: Any = (),
        noise_u: float | None = None,
        species: Iterable[Any] | None = None,
        harmonics: int = 0,
    ) -> None:
        boundary = _checks.choice("boundary", boundary, BOUNDARIES)
        quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
        horizon = _checks.positive("horizon", horizon)
        later = dx is None and cloud is None
        self._geometry = None if later else geometry_of(dx, cloud, ndim, boundary)
        if isinstance(self._geometry, Grid):
            if species is not None:
                raise ValueError("species needs clouds, and dx is for a grid. Leave one out.")
            quadrature_rule(quadrature, horizon, self._geometry.spacing)  # refuses a huge stencil
        self._noise_u = Options(noise_u=noise_u).noise_u
        labels = None if species is None else tuple(species)
        local = resolve_local(local, self._geometry)
        model = Model(resolve(terms, harmonics), horizon, quadrature, local, labels)
        self._collector = Collector(model, noise=noise_u != 0)
        self._kept: list[Batch] = []

    @property
    def samples(self) -> int:
        """The number of pairs seen."""
        return 0 if self._collector.sums is None else self._collector.sums.samples

    def update(
        self,
        u: Any,
        f: Any,
        mask: Any = None,
        *,
        cloud: PointCloud | None = None,
        material: Any = None,
    ) -> "KernelAccumulator":
        """Add pairs, shaped as for `fit_kernel`. A batch that is refused adds nothing."""
        if isinstance(self._geometry, Grid) and cloud is not None:
            raise ValueError("This accumulator is for a grid. Build one without dx for clouds.")
        geometry = self._geometry if cloud is None else geometry_of(None, cloud, 0, "free")
        if geometry is None:
            raise TypeError("These pairs have no geometry. Pass cloud= here, or dx= beforehand.")
        local = self._collector.model.local
        batches: Iterable[Batch] = inputs.batches(u, f, mask, geometry, local, material)
        kept = [batch.copy() for batch in batches] if self._collector.model.state else []
        self._collector.add(kept or batches)
        self._kept += kept
        return self

    def merge(self, other: "KernelAccumulator") -> "KernelAccumulator":
        """Add the pairs that another accumulator with the same arguments has seen."""
        if not isinstance(other, KernelAccumulator):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass a KernelAccumulator.")
        for name, ours in self._settings().items():
            if ours != (theirs := other._settings()[name]):
                raise ValueError(
                    f"Cannot merge statistics with {name} {ours} and {theirs}. "
                    "Build both accumulators with the same arguments."
                )
        self._collector.merge(other._collector.sums)
        self._kept += other._kept
        return self

    def all_reduce(self, group: Any = None) -> "KernelAccumulator":
        """Sum over the processes of torch.distributed, once; each then holds all the statistics."""
        self._collector.all_reduce(group)
        if self._collector.model.state:
            everyone: list[Any] = [None] * torch.distributed.get_world_size(group)
            torch.distributed.all_gather_object(everyone, self._kept, group)
            self._kept = [batch for kept in everyone for batch in kept]
        return self

    def fit(self, **options: Any) -> KernelFit:
        """Solve, with `fit_kernel`'s options from `basis` to `wave_speed`, and `noise_u`."""
        options.setdefault("noise_u", self._noise_u)
        checked = Options(**options)
        sums = self._collector.result()
        if self._kept:
            sums = linearized_sums(sums.model, self._summed, checked)
        return fit_sums(sums, checked)

    def assess(self, layer: NonlocalLayer, *, strength: float = 0.0) -> KernelFit:
        """Describe a trained layer's kernel on these pairs, to save, plot or compare it."""
        if not isinstance(layer, NonlocalLayer):
            raise TypeError(f"Cannot assess a {type(layer).__name__}. Pass a NonlocalLayer.")
        sums, settings = self._collector.result(), self._settings()
        ours = {
            "ndim": sums.layout.ndim,
            "horizon": settings["horizon"],
            "terms": settings["terms"],
            "harmonics": settings["harmonics"],
        }
        if isinstance(sums.geometry, Grid):
            ours |= {name: settings[name] for name in ("boundary", "quadrature")}
        for name, value in ours.items():
            if (theirs := layer.layout.keys if name == "terms" else getattr(layer, name)) != value:
                raise ValueError(
                    f"The layer has {name}={theirs!r} and the statistics have {value!r}. "
                    "Build the accumulator with the layer's."
                )
        shape = ("inputs", "outputs", "species")
        if layer.groups != 1 or any(
            getattr(layer.layout, n) != getattr(sums.layout, n) for n in shape
        ):
            raise ValueError(
                "The layer's channels or species differ from those of the pairs, or it has groups. "
                "Pass a layer with groups=1 that maps this u to this f."
            )
        strength = _checks.positive("strength", strength, or_zero=True)
        coefficients = layer.coefficients(torch.float64).detach().cpu()
        coefficients = coefficients.reshape(sums.layout.columns, sums.layout.slots, -1)
        if self._kept:
            sums = self._summed(sums.model.around(layer.basis, coefficients))
        return describe(closed_form.given(sums, layer.basis, coefficients, strength, self._noise_u))

    def _summed(self, model: Model) -> Sums:
        return Collector(model, noise=self._collector.noise).add(self._kept).result()

    def _settings(self) -> dict[str, Any]:
        model, grid = self._collector.model, self._geometry
        settings = {f.name: getattr(grid, f.name, None) for f in fields(Grid)}
        settings |= {name: getattr(model, name) for name in ("horizon", "quadrature", "local")}
        settings["harmonics"] = model.terms[0].harmonics
        return settings | {"terms": tuple(term.key for term in model.terms)}
