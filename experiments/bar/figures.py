"""The figures of the bar study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchnlk as nlk
from experiments.bar.scores import BAND, BAR, Model
from torchnlk.datasets.bar_packets import HORIZON
from torchnlk.report.style import colour


def paper(models: list[Model]) -> Figure:
    """One column per regularizer and one line per data set: kernel, group velocity and ω²."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    columns = dict(zip(("l2", "L2", "rkhs"), figure.subplots(3, 3).T, strict=True))
    for norm, (kernel, speed, zone) in columns.items():
        kernel.set_title(norm.replace("rkhs", "RKHS"))
        exact_speed(speed)
        zone.axhline(0, color="black", linewidth=0.5)
        zone.set(xlabel="k", ylabel="ω²")
    settings = list(dict.fromkeys(model.name.split(", ")[0] for model in models))
    for model in models:
        setting, norm = model.name.split(", ")
        kernel, speed, zone = columns[norm]
        place = settings.index(setting)
        style = {
            "label": setting,
            "color": colour(place),
            "linestyle": ("-", "--", "-.")[place],
        }
        draw_kernel(kernel, model, **style)
        draw_speed(speed, model, **style)
        k = np.linspace(0, np.pi / model.dx, 2000)
        zone.plot(k, nlk.wave.dispersion(model.layer, k, model.dx), **style)
    columns["rkhs"][1].legend(frameon=False, fontsize="small", loc="lower left")
    return figure


def best(models: dict[str, Model]) -> Figure:
    """Kernel, group velocity and frequency error of the best models."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    kernel, speed, error = figure.subplots(1, 3)
    exact_speed(speed)
    error.axhline(0, color="black", linewidth=0.5)
    error.set(xlabel="ω", ylabel="error of the frequency, %")
    for label, model in models.items():
        draw_kernel(kernel, model)
        draw_speed(speed, model, label=label)
        error.plot(BAND, 100 * model.frequency_error())
    speed.legend(frameon=False, loc="lower left")
    return figure


def draw_kernel(axes: Axes, model: Model, **style: Any) -> None:
    r = model.dx * np.arange(1, round(HORIZON / model.dx) + 1)
    axes.plot(r, model.layer.kernel(r)[0, 0], **style)
    axes.set(xlabel="r", ylabel="φ(r)")


def exact_speed(axes: Axes) -> None:
    omega = np.linspace(0, BAR.band_edge * (1 - 1e-9), 400)
    axes.plot(omega, BAR.group_velocity(omega), color="0.75", linewidth=4, label="exact bar")
    axes.set(xlabel="ω", ylabel="group velocity", xlim=(0, 4.5), ylim=(0, 0.9))


def draw_speed(axes: Axes, model: Model, **style: Any) -> None:
    k = np.linspace(0, np.pi / BAR.period, 400)
    omega = nlk.wave.dispersion(model.layer, k, model.dx).sqrt()
    axes.plot(omega, nlk.wave.group_velocity(model.layer, k, model.dx), **style)
