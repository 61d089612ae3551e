"""Other programs' files, from the shared folder, against the arrays that they are known to hold."""

from contextlib import nullcontext

import numpy as np
import pytest

from torchnlk import KernelWarning
from torchnlk.io import read_data

TWINS = {
    "wave1": "xr_timedelta.nc peridigm_paraview.csv pinn_both_ends.mat long_time.csv exodus4.e "
    "comsol_time.txt pdefind_complex.mat nodes_id_time.csv pd_pivot_time.csv",
    "wave1_fine": "comsol_fine.csv",
    "wave3": "xr_frame_run_x.nc pdebench_tensor.hdf5",
    "plate": "paraview_pairs.csv dic_uv_pairs.csv",
    "plate_wave": "dice",
    "clean_holes": "nc_default_fill.nc",
    "clean_one": "abaqus.rpt bar.vtk",
    "clean": "matrix_noindex xr_no_coordinate.nc xr_netcdf3.nc xr_packed.nc pd_fixed.h5 pd.parquet "
    "pd.xlsx",
}
OPTIONS = {
    "dice": {"dt": 0.02},
    "matrix_noindex": {"dx": 0.1},
    "nc_default_fill.nc": {"mask_missing": True},
}


@pytest.mark.parametrize(("name", "twin"), [(n, t) for t in TWINS for n in TWINS[t].split()])
def test_an_export_gives_its_twin(name, twin, shared):
    for module in ("xarray", "netCDF4", "meshio", "pandas", "pyarrow", "openpyxl"):
        pytest.importorskip(module)
    folder = shared / "files" if twin == "clean" else shared / "exports" / "twins"
    expected = dict(np.load(folder / f"{twin}.npz"))
    with pytest.warns(KernelWarning, match="internal") if "peridigm" in name else nullcontext():
        data = read_data(shared / "exports" / name, **OPTIONS.get(name, {}))
    np.testing.assert_allclose(data.u, expected["u"], atol=1e-5, strict=True)
    assert data.g is None and set(np.ravel(data.dx)) == {0.1}
    if "f" in expected:
        np.testing.assert_allclose(data.f, expected["f"], atol=1e-4, strict=True)
    else:
        np.testing.assert_allclose(data.t, expected["t"], atol=1e-12)
