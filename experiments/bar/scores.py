"""How a homogenized model of the layered bar is scored."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

import torchnlk as nlk
from experiments import study
from torchnlk.datasets.bar_packets import PacketTest

BAR = nlk.datasets.LayeredBar()
DT = 0.02
BAND = np.linspace(0.2, 3.5, 331)  # the frequencies at which the dispersion is scored


class Score(TypedDict):
    model: str
    dx: float
    num_basis: int
    raw: list[float]
    averaged: list[float]
    frequency: float
    stable: bool


@dataclass(frozen=True)
class Model:
    name: str
    layer: nlk.NonlocalLayer
    dx: float

    def frequency_error(self) -> np.ndarray:
        """The relative error of ω at the bar's own wavenumber, for each frequency of `BAND`."""
        squared = nlk.wave.dispersion(self.layer, BAR.wavenumber(BAND), self.dx).detach()
        return squared.clamp(min=0).sqrt().numpy() / BAND - 1

    def score(self, test: PacketTest) -> Score:
        raw, averaged = (
            test.predict(self.layer, averaged=averaged, allow_unstable=True).errors
            for averaged in (False, True)
        )
        return Score(
            model=self.name,
            dx=self.dx,
            num_basis=self.layer.num_basis,
            raw=raw,
            averaged=averaged,
            frequency=float(np.abs(self.frequency_error()).max()),
            stable=bool(self.layer.operator(self.dx).stability(2).stable),
        )


def table(title: str, scores: list[Score]) -> str:
    """A Markdown table, with the errors for j = 1, 2, 3."""

    def errors(values: list[float]) -> str:
        return "blows up" if max(values) > 100 else ", ".join(f"{value:.3f}" for value in values)

    header = ["Model", "dx", "Splines", "Raw u", "Averaged u", "Frequency", "Stable"]
    rows = [
        [
            score["model"],
            str(score["dx"]),
            str(score["num_basis"]),
            errors(score["raw"]),
            errors(score["averaged"]),
            f"{score['frequency']:.2%}",
            "yes" if score["stable"] else "no",
        ]
        for score in scores
    ]
    return study.table(title, header, rows)
