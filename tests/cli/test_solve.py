import json

import numpy as np
import pytest
import torch

import torchnlk as nlk
from tests.report.fits import crystal, fibres, of_terms
from torchnlk.cli import main
from torchnlk.report import style

DX = 0.5


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "png", lambda figure, png=style.png: png(figure, dpi=20))


@pytest.fixture(scope="module")
def plate():
    layer = nlk.NonlocalLayer(2, 2, horizon=1.1, ndim=2, terms="bond", boundary="free").double()
    layer.requires_grad_(False).set_kernel(lambda r: 2 - r)
    u = torch.from_numpy(np.random.default_rng(0).standard_normal((3, 2, 12, 12)))
    options = {"horizon": 1.1, "ndim": 2, "terms": "bond", "boundary": "free", "noise_u": 0}
    return layer, nlk.fit_kernel(u, layer(u, DX), dx=DX, **options)


def test_a_beam_of_two_materials_is_solved_drawn_and_exported(plate, capsys, tmp_path):
    meshio = pytest.importorskip("meshio")
    layer, fit = plate
    fit.save("kernel.pt")
    x, y = DX * np.arange(20), DX * np.arange(6)
    held, material = (np.broadcast_to(a[:, None], (20, 6)) for a in (x < 1, 1.0 + (x > 4)))
    u = np.random.default_rng(1).standard_normal((1, 2, 20, 6))
    f = layer(torch.from_numpy(u), DX, material).numpy()
    np.savez("beam.npz", x=x, y=y, f=f, u=u, held=held, material=material)
    assert main(["solve", ".", "beam.npz", "--out", "out", "--json"]) == 0
    summary, saved = json.loads(capsys.readouterr().out), dict(np.load("out/solution.npz"))
    assert summary["error"] < 1e-4 and summary["unknowns"] == 2 * 18 * 6
    np.testing.assert_allclose(saved["u"], u, atol=1e-3)
    mesh = meshio.read("out/solution.vtu")
    np.testing.assert_array_equal(mesh.point_data["u"][:, :2], saved["u"].reshape(2, -1).T)
    assert (tmp_path / "out/solution.png").read_bytes().startswith(b"\x89PNG")

    np.savez("loose.npz", x=x, y=y, f=np.ones_like(f))
    assert main(["solve", ".", "loose.npz", "--out", "loose"]) == 1
    assert "do not balance" in capsys.readouterr().err and not (tmp_path / "loose").exists()


def test_a_lone_array_is_f_on_the_fits_own_cloud():
    fit = crystal()
    fit.save("kernel.pt")
    f = fit.predict(np.random.default_rng(0).standard_normal((1, 2, 36)))
    np.save("f.npy", f.numpy())
    assert main(["solve", "kernel.pt", "f.npy", "--out", "out"]) == 0
    with np.load("out/solution.npz") as saved:
        np.testing.assert_allclose(fit.predict(saved["u"]), f, atol=1e-9)
        assert list(saved["species"]) == list(fit.cloud.species)


def test_a_fit_with_a_material_serves_a_uniform_body_of_another_size(capsys):
    fit, f = fibres(2.1, True), np.ones((1, 9, 7))
    fit.save("kernel.pt")
    np.savez("small.npz", f=f, dx=1)
    line = "solve . small.npz --boundary zeros --out out"
    assert main(line.split()) == 1 and "material=1" in capsys.readouterr().err
    assert main([*line.split(), "--material", "1"]) == 0
    with np.load("out/solution.npz") as saved:
        assert fit.predict(saved["u"], boundary="zeros", material=1).numpy() == pytest.approx(1)


def test_a_table_holds_a_bar_at_given_values(tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")
    fit = of_terms("difference")
    fit.save("kernel.pt")
    rows = [f"{0.1 * i:g},1,{int(i < 3)},7" for i in range(40)]
    (tmp_path / "bar.csv").write_text("\n".join(["x,f,held,values", *rows]), encoding="utf-8")
    assert (
        main(["solve", ".", "bar.csv", "--boundary", "free", "--export", "netcdf", "--out", "out"])
        == 0
    )
    u = xarray.load_dataset("out/solution.nc")["u"].to_numpy().ravel()
    assert (u[:3] == 7).all() and fit.predict(u, boundary="free")[3:].numpy() == pytest.approx(1)
