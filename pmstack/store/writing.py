"""Write a stack."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import xarray as xr

from pmstack import outputs
from pmstack.adapters.fit_data import FitData
from pmstack.arrays import Array
from pmstack.cv.estimate import Estimate
from pmstack.cv.refitters import Remains
from pmstack.errors import InputError
from pmstack.methods import Method
from pmstack.methods.candidates import Inputs
from pmstack.methods.local import LocalWeights
from pmstack.report.summary import Summary
from pmstack.store import FORMAT, layouts, methods
from pmstack.version import __version__

_POINTWISE = ("model", "observation")
# More than this for each observation are draws and not results, and the fits have those.
_MOST_TERMS = 2500


def save(path: Path, summary: Summary, method: Method, inputs: Inputs) -> None:
    outputs.require_writable(path, [source for fit in inputs.fits.values() for source in fit.paths])
    groups = {"/": _root(summary, method, inputs)}
    described = []
    for number, (name, estimate) in enumerate(summary.estimates.items()):
        described.append(_describe(inputs.fits[name], estimate, groups))
        for count, remains in enumerate(estimate.refits):
            groups[f"/refit_{number}_{count}"] = _refit(remains)
    groups["/"]["details"] = ("model", np.array(list(map(json.dumps, described)), object))
    if summary.found.local is not None:
        groups["/local"] = _local(summary.found.local)
    for number, (key, terms) in enumerate(inputs.terms.items()):
        if terms[0].size <= _MOST_TERMS:
            groups[f"/terms_{number}"] = xr.Dataset(
                {"terms": _variable("terms", terms)}, attrs={"key": key}
            )

    try:
        with outputs.replacing(path) as temporary:
            for group in groups.values():
                for variable in group.variables.values():
                    if variable.dtype.kind in "iufb" and variable.ndim and variable.size:
                        variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
            xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r} ({error}). Nothing was changed.") from error


def _root(summary: Summary, method: Method, inputs: Inputs) -> xr.Dataset:
    lined_up = summary.lined_up
    sources = sorted({source for one in summary.estimates.values() for source in set(one.source)})
    source = lined_up("source")
    codes = sum((source == name) * np.int8(code) for code, name in enumerate(sources))
    found = summary.found
    root = xr.Dataset(
        {
            "weight": ("model", found.values),
            **{
                name: (_POINTWISE, lined_up(name))
                for name in ("elpd_i", "pareto_k", "mcse_i", "reliable", "r_eff")
            },
            "source": (
                _POINTWISE,
                codes,
                {
                    "flag_values": np.arange(len(sources), dtype=np.int8),
                    "flag_meanings": " ".join(sources),
                },
            ),
            "position": (
                _POINTWISE,
                np.array([summary.alignment.order[name] for name in summary.names]),
            ),
            **{
                f"column_{at}": ("model", values, {"name": name})
                for at, (name, values) in enumerate(found.columns.items())
            },
        },
        {"model": np.array([name.replace("\0", " ") for name in summary.names], object)},
    )
    about = {
        "names": summary.names,
        "reference": summary.alignment.reference,
        "method_name": summary.method,
        "gap": found.gap,
        "on_simplex": found.on_simplex,
        "concerns": found.concerns,
        "seeds": [inputs.seeds.entropy, inputs.seeds.given, inputs.seeds.number],
    }
    return root.assign_attrs(
        pmstack_format=FORMAT,
        pmstack_version=__version__,
        method=methods.to_json(method),
        about=json.dumps(about),
    )


def _describe(fit: FitData, estimate: Estimate, groups: dict[str, xr.Dataset]) -> dict[str, object]:
    observed = (
        None
        if fit.observed is None
        else xr.Dataset({"observed": _variable("observed", fit.observed)})
    )
    evidence = fit.given.log_evidence
    return {
        "scheme": estimate.scheme,
        "n_draws": estimate.n_draws,
        "lpd": estimate.lpd,
        "can_refit": estimate.can_refit,
        "beyond_repair": estimate.beyond_repair,
        "notes": estimate.notes,
        "problems": estimate.problems,
        "members": None if estimate.members is None else [own.tolist() for own in estimate.members],
        "n_refits": len(estimate.refits),
        "units": _shared(groups, "layout", layouts.to_dataset(estimate.units)),
        "observations": _shared(groups, "layout", layouts.to_dataset(fit.observations)),
        "observed": None if observed is None else _shared(groups, "observed", observed),
        "log_evidence": None if evidence is None else float(evidence),
        "log_jacobian": float(fit.log_jacobian.sum()),
        "fingerprint": fit.fingerprint().tolist(),
    }


def _shared(groups: dict[str, xr.Dataset], kind: str, dataset: xr.Dataset) -> str:
    """The name of the group that holds this dataset, which most models have in common."""
    alike = [name for name in groups if name.startswith(f"/{kind}_")]
    name = next(
        (name for name in alike if groups[name].identical(dataset)), f"/{kind}_{len(alike)}"
    )
    groups[name] = dataset
    return name


def _refit(remains: Remains) -> xr.Dataset:
    variables = {"holdout": _variable("holdout", remains.holdout)}
    if remains.predictive is not None:
        variables["predictive"] = _variable("predictive", remains.predictive)
    for number, values in enumerate((remains.parameters or {}).values()):
        variables[f"parameter_{number}"] = _variable(f"parameter_{number}", values)
    names = None if remains.parameters is None else list(remains.parameters)
    return xr.Dataset(variables, attrs={"parameters": json.dumps(names)})


def _local(local: LocalWeights) -> xr.Dataset:
    arrays = ("coefficients", "fitted", "average_draws", "held_out")
    dataset = xr.Dataset({name: _variable(name, getattr(local, name)) for name in arrays})
    for number, column in enumerate(local.columns.values()):
        values, kind = layouts.encoded(column)
        dataset[f"column_{number}"] = xr.Variable("row", values, {"kind": kind})
    return dataset.assign_attrs(covariates=json.dumps(list(map(asdict, local.covariates))))


def _variable(name: str, values: Array) -> xr.Variable:
    return xr.Variable([f"{name}_dim_{axis}" for axis in range(values.ndim)], values)
