"""Write a stack."""

import io
import json
from dataclasses import asdict
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from pmstack.backends.protocols import RefitDraws
from pmstack.cv.core import Estimate
from pmstack.errors import InputError, about_model
from pmstack.fits import FitData, serving
from pmstack.methods.core import WeightedRecord
from pmstack.methods.core.local import LocalWeights
from pmstack.runtime import Array, safe_writes
from pmstack.store import (
    DETAILS,
    FORMAT,
    OF_LOCAL,
    OF_REFITS,
    POINTWISE,
    checksum,
    encodings,
    served,
)
from pmstack.version import __version__

# More than this for each observation are draws and not results, and the fits have those.
_MOST_TERMS = 2500


def save(path: Path, record: WeightedRecord, draws: bool = False) -> None:
    sources = [source for fit in record.fits.values() for source in fit.paths]
    safe_writes.require_writable(path, sources)
    groups = {"/": _root(record)}
    described = []
    for number, (name, estimate) in enumerate(record.estimates.items()):
        described.append(_describe(record.fits[name], estimate, groups))
        for count, remains in enumerate(estimate.refits):
            groups[f"/refit_{number}_{count}"] = _refit(remains)
        if draws:
            with about_model(name):
                kept = serving.cut_down(record.fits[name], bool(record.weights[number]))
            groups |= served.to_groups(kept, number)
    groups["/"]["details"] = ("model", np.array(list(map(json.dumps, described)), object))
    if record.found.local is not None:
        groups["/local"] = _local(record.found.local)
    for number, (key, terms) in enumerate(record.terms.items()):
        if terms[0].size <= _MOST_TERMS:
            groups[f"/terms_{number}"] = xr.Dataset(
                {"terms": _variable("terms", terms)}, attrs={"key": key}
            )

    try:
        content = checksum.sealed(_in_memory(groups))
        with safe_writes.replacing(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r} ({error}). Nothing was changed.") from error


def _in_memory(groups: dict[str, xr.Dataset]) -> io.BytesIO:
    """The netCDF file. HDF5 cannot recover from a write that fails, so it never meets the disk."""
    for group in groups.values():
        for variable in group.variables.values():
            if variable.dtype.kind in "iufb" and variable.ndim and variable.size:
                variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    buffer = io.BytesIO()
    # The oldest xarray that is supported cannot write netCDF-4 to a buffer by `to_netcdf`.
    with h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    return buffer


def _root(record: WeightedRecord) -> xr.Dataset:
    dims, found, source = ("model", "observation"), record.found, record.lined_up("source")
    sources = sorted({source for one in record.estimates.values() for source in set(one.source)})
    codes = sum((source == name) * np.int8(code) for code, name in enumerate(sources))
    flags = {
        "flag_values": np.arange(len(sources), dtype=np.int8),
        "flag_meanings": " ".join(sources),
    }
    names = np.array([name.replace("\0", " ") for name in record.names], object)
    root = xr.Dataset({"weight": ("model", found.values)}, {"model": names})
    root.update({name: (dims, record.lined_up(name)) for name in POINTWISE})
    root["source"] = dims, codes, flags
    root["position"] = dims, np.array([record.alignment.order[name] for name in record.names])
    if record.row_weights is not None:
        root["row_weight"] = "observation", record.row_weights
    for at, (name, values) in enumerate(found.columns.items()):
        root[f"column_{at}"] = "model", values, {"name": name}
    about = {
        "names": record.names,
        "reference": record.alignment.reference,
        "method_name": record.method_name,
        "gap": found.gap,
        "on_simplex": found.on_simplex,
        "concerns": found.concerns,
        "seeds": [record.seeds.entropy, record.seeds.given, None],
    }
    root.attrs = {"pmstack_format": FORMAT, "pmstack_version": __version__}
    root.attrs["pmstack_checksum"] = checksum.BLANK
    return root.assign_attrs(
        method=encodings.method_to_json(record.method), about=json.dumps(about)
    )


def _describe(fit: FitData, estimate: Estimate, groups: dict[str, xr.Dataset]) -> dict[str, object]:
    observed, evidence = None, fit.log_evidence
    if fit.observed is not None:
        observed = _shared(
            groups, "observed", xr.Dataset({"observed": _variable("observed", fit.observed)})
        )
    return {
        **{name: getattr(estimate, name) for name in DETAILS},
        "mcse": estimate.mcse,
        "unused": estimate.unused,
        "notes": [[note.kind.name, *note.figures] for note in estimate.notes],
        "problems": {at: [one.kind.name, *one.figures] for at, one in estimate.problems.items()},
        "members": None
        if estimate.members is None
        else [rows.tolist() for rows in estimate.members],
        "groups": None if estimate.groups is None else estimate.groups.tolist(),
        "forecasts": estimate.forecasts
        and [np.asarray(part).tolist() for part in estimate.forecasts],
        "horizon": estimate.horizon,
        "n_refits": len(estimate.refits),
        "units": _shared(groups, "layout", encodings.to_dataset(estimate.units)),
        "observations": _shared(groups, "layout", encodings.to_dataset(fit.observations)),
        "observed": observed,
        "log_evidence": None if evidence is None else float(evidence),
        "log_evidence_mcse": float(fit.log_evidence_mcse),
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


def _refit(remains: RefitDraws) -> xr.Dataset:
    variables = {"holdout": _variable("holdout", remains.held_out)}
    for name in OF_REFITS:
        if (array := getattr(remains, name)) is not None:
            variables[name] = _variable(name, array)
    for number, values in enumerate((remains.parameters or {}).values()):
        variables[f"parameter_{number}"] = _variable(f"parameter_{number}", values)
    names = None if remains.parameters is None else list(remains.parameters)
    return xr.Dataset(variables, attrs={"parameters": json.dumps(names)})


def _local(local: LocalWeights) -> xr.Dataset:
    arrays = [name for name in OF_LOCAL if getattr(local, name) is not None]
    dataset = xr.Dataset({name: _variable(name, getattr(local, name)) for name in arrays})
    for number, column in enumerate(local.columns.values()):
        values, kind = encodings.encoded(column)
        dataset[f"column_{number}"] = xr.Variable("row", values, {"kind": kind})
    return dataset.assign_attrs(covariates=json.dumps(list(map(asdict, local.covariates))))


def _variable(name: str, values: Array) -> xr.Variable:
    return xr.Variable([f"{name}_dim_{axis}" for axis in range(values.ndim)], values)
