"""Fitting one case, and what is recorded of it."""

import numpy as np

import torchnlk as nlk
from experiments import study
from experiments.battery import cases
from experiments.battery.scenes import Case, Function
from experiments.plain_ridge import plain_ridge
from experiments.plain_weak_form import plain_weak_form


def fitted(case: Case) -> nlk.KernelFit:
    if case.f is None:
        return nlk.fit_trajectories(case.u, **case.options)
    return nlk.fit_kernel(case.u, case.f, **case.options)


def measure(kind: str, kernels: str, seed: int, nsr: float, baseline: bool = True) -> study.Record:
    """The error and the band in L²(ρ), the share of ρ that the band covers, and what was said."""
    scene, case = cases.draw(kind, kernels, seed, nsr)
    record = {"kernel": scene.name, "ndim": scene.ndim, "inputs": scene.inputs}
    try:
        fit = fitted(case)
    except ValueError as error:
        return record | {"checks": ["refused"], "warnings": [str(error)]}
    checks = [finding.check for finding in fit.diagnostics.findings]
    checks += ["other"] * (len(fit.warnings) > len(checks))
    if "sample" in case.truth and f"sample {case.truth['sample']} " not in " ".join(fit.warnings):
        checks = [check.replace("sample", "another sample") for check in checks]
    if baseline and case.kernel is not None and (plain := _plain(case, fit)) is not None:
        record["plain"] = study.relative_error(plain, case.kernel(fit.radii.numpy()), fit.rho)
    record |= {"residual": fit.residual, "checks": checks, "warnings": list(fit.warnings)}
    return record | (_of_moduli(fit, case) if case.kernel is None else _of_kernel(fit, case.kernel))


def _plain(case: Case, fit: nlk.KernelFit) -> np.ndarray | None:
    """The plain method's kernel at the fit's radii. It is told the fit's horizon and order."""
    if case.f is not None:
        options = case.options | {"horizon": fit.horizon}
        return None if fit.local else plain_ridge(case.u, case.f, **options)(fit.radii.numpy())
    where = case.options["dt"], case.options["dx"], len(fit.radii)
    return plain_weak_form(case.u, *where, order=fit.order, local=list(fit.local))[0]


def _of_kernel(fit: nlk.KernelFit, kernel: Function) -> study.Record:
    r, rho = fit.radii.numpy(), fit.rho.numpy()
    phi, std = (at(r).numpy().reshape(-1, len(r))[0] for at in (fit.kernel, fit.kernel_std))
    truth = kernel(r)
    error, slack = np.abs(phi - truth), 1e-4 * np.abs(truth).max()
    return {
        "error": study.relative_error(phi, truth, rho),
        "band": study.relative_error(truth + 1.96 * std, truth, rho),
        "covered": float(rho @ (error <= 1.96 * std + slack / 100)),
        "deviations": float((error / (std + slack))[rho > 0].max()),
    }


def _of_moduli(fit: nlk.KernelFit, case: Case) -> study.Record:
    """No uniform kernel is right for a material that varies."""
    if case.truth["material"] is not None or fit.moduli is None:
        return {"error": 1.0}
    moduli, truth = fit.moduli.numpy(), case.truth["moduli"]
    covered = np.abs(moduli - truth) <= 1.96 * fit.moduli_std.numpy() + 1e-9
    return {"error": study.relative_error(moduli, truth), "covered": float(covered.mean())}
