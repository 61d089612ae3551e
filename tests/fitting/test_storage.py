import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchnlk as nlk
from tests import pinned
from tests.fitting.test_terms import crystal
from tests.oracles import distance

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


@settings(max_examples=12)
@given(
    ndim=st.integers(1, 3),
    channels=st.tuples(st.integers(1, 2), st.integers(1, 2)),
    basis=st.sampled_from(["bspline", "cosine"]),
    regularizer=st.sampled_from(["rkhs", "l2"]),
    quadrature=st.sampled_from(["riemann", "interpolated"]),
)
def test_a_fit_comes_back_whole(tmp_path_factory, ndim, channels, basis, regularizer, quadrature):
    u, f = (torch.randn(2, count, *[(9, 7, 4)[ndim - 1]] * ndim) for count in channels)
    names = {"basis": basis, "regularizer": regularizer, "quadrature": quadrature}
    options = {name: np.str_(value) for name, value in names.items()}
    numbers = {"dx": np.float32(0.1), "horizon": np.float64(0.25), "ndim": np.int64(ndim)}
    fit = nlk.fit_kernel(u, f, boundary="free", **numbers, **options)
    path = tmp_path_factory.mktemp("kernel") / "kernel.pt"
    fit.save(path)

    assert torch.load(path, weights_only=True)["format_version"] == 3
    loaded = nlk.load(path)
    assert loaded.summary() == fit.summary()
    for name in ("kernel", "kernel_std", "identified", "eigenfunctions"):
        assert_close(getattr(loaded, name)(fit.radii), getattr(fit, name)(fit.radii))
    assert_close(loaded.layer().state_dict(), fit.layer().state_dict())
    assert_close(loaded.layer().kernel(fit.radii).squeeze(), fit.kernel(fit.radii).squeeze())
    np.testing.assert_array_equal(loaded.curve.score, fit.curve.score)


def test_the_sample_of_format_1_opens():
    """The sample is the default fit of f = L[u] for φ = 1 − r, with dx = 0.1 and 1% noise."""
    fit = nlk.load(ROOT / "tests/samples/kernel-v1.pt")
    assert distance(fit.kernel(fit.radii), 1 - fit.radii) < 0.02
    assert (fit.horizon, fit.dx, fit.samples, fit.stable, fit.adapted) == (1, 0.1, 4, True, True)
    assert fit.layer().rkhs_penalty() > 0
    assert len(fit.plot().axes) >= 4


def test_the_sample_of_format_2_opens():
    """The sample is a fit of bond, shear and 0.5 u to `crystal(4)`."""
    fit, (u, f, _) = nlk.load(ROOT / "tests/samples/kernel-v2.pt"), crystal(4)
    assert (fit.terms, fit.species, fit.dx) == (("bond", "shear"), ("Cl", "Na"), None)
    assert distance(fit.predict(u), f + 0.5 * u) < 1e-6
    assert fit.identified([1.0, 1.2], "bond", ("Na", "Cl")).tolist() == [True, False]
    assert fit.held_out < 1e-5 and "Sound" in str(fit)
    assert fit.layer().rkhs_penalty() > 0


def test_the_sample_of_format_2_from_frames_opens():
    """The sample is the pinned fit "frames, decay", as release 0.2.0 saved it."""
    fit = nlk.load(ROOT / "tests/samples/kernel-v2-frames.pt")
    then = json.loads((ROOT / "tests/samples/fits-0.2.0.json").read_text("utf-8"))["frames, decay"]
    now = pinned.outcome(fit, then["radii"])
    for name in ("kernel", "band", "order", "noise_u", "local"):
        assert now[name] == pytest.approx(then[name])
    assert fit.diagnostics.frames is not None and "u_t" in str(fit)


def test_the_sample_of_format_3_opens():
    """The sample is a solid with harmonics and a material, on a cloud with masses."""
    fit = nlk.load(ROOT / "tests/samples/kernel-v3.pt")
    then = torch.load(ROOT / "tests/samples/outputs-0.3.0.pt", weights_only=True)
    assert (fit.terms, fit.harmonics, fit.cloud.masses[0]) == (("state",), 2, 2)
    for name in ("kernel", "kernel_std", "identified"):
        assert_close(getattr(fit, name)(fit.radii, direction=(1, 2)), then[name])
    assert_close(fit.predict(then["u"]), then["f"])
    layer = nlk.NonlocalLayer(**then["config"], dtype=torch.float64)
    layer.load_state_dict(then["state"])
    assert_close(layer(then["u"], fit.cloud, fit.material), then["f"])


@pytest.mark.parametrize(
    ("name", "bound"), [("sine", 0.2), ("gaussian", 0.05), ("fractional", 0.25)]
)
def test_the_shipped_kernels_are_accurate(name, bound):
    path = ROOT / f"checkpoints/{name}.pt"
    fit = nlk.load(path)
    truth = nlk.datasets.synthetic(name, dx=1.0).kernel(fit.radii)
    assert distance(fit.kernel(fit.radii), truth, fit.rho) < bound
    assert path.stat().st_size < 1e6


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_wrong_files_get_one_message_and_run_no_code(tmp_path):
    sample, path = ROOT / "tests/samples/kernel-v1.pt", tmp_path / "kernel.pt"
    content = torch.load(sample, weights_only=True)
    for write, message in [
        (lambda: None, "not a file"),
        (path.touch, "empty"),
        (lambda: path.write_bytes(sample.read_bytes()[:5000]), "truncated"),
        (lambda: torch.save(Payload(tmp_path / "ran"), path), "plain tensors"),
        (lambda: torch.save({"weight": torch.ones(3)}, path), "not a kernel file"),
        (lambda: torch.save(content | {"format_version": 4}, path), "Upgrade torchnlk"),
        (lambda: torch.save(content | {"solution": {}}, path), "damaged"),
        (lambda: torch.save(content | {"strength": "1"}, path), "damaged.*a str in place of"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            nlk.load(path)
    assert not (tmp_path / "ran").exists()


def test_zeroed_bytes_never_load_as_another_kernel(tmp_path):
    sample, path = ROOT / "tests/samples/kernel-v2.pt", tmp_path / "kernel.pt"
    whole, refused = sample.read_bytes(), 0
    for start in range(0, len(whole) - 64, 499):
        path.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :])
        try:
            assert_same(nlk.load(path), nlk.load(sample))
        except ValueError:
            refused += 1
    assert refused


def assert_same(ours, theirs):
    if is_dataclass(ours):
        for field in fields(ours):
            assert_same(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, nlk.PointCloud):
        for name in ("points", "volumes", "cell", "species", "masses"):
            assert_same(getattr(ours, name), getattr(theirs, name))
    elif isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(*(getattr(v, "numpy", lambda v=v: v)() for v in (ours, theirs)))


@pytest.mark.parametrize("name", ["cloud, species", "frames, decay", "local term left out"])
def test_the_schema_leaves_out_no_attribute(name, tmp_path):
    fit = pinned.fitted(name)
    fit.save(tmp_path / "kernel.pt")
    assert_same(fit, nlk.load(tmp_path / "kernel.pt"))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    fit, path = nlk.load(ROOT / "tests/samples/kernel-v1.pt"), tmp_path / "kernel.pt"
    path.write_text("earlier", encoding="utf-8")

    def fail_halfway(content, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert [p.read_text(encoding="utf-8") for p in tmp_path.iterdir()] == ["earlier"]
