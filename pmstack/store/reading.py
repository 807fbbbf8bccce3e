"""Read a stack."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from pmstack.backends.offers import Backend
from pmstack.backends.protocols import RefitDraws
from pmstack.cv.core import Estimate, Record
from pmstack.cv.core.estimate import Forecasts
from pmstack.data import Diagnosis, HeldOut, Kind, Observations, alignment
from pmstack.errors import InputError
from pmstack.fits import FitData
from pmstack.methods.core import WeightedRecord, Weights
from pmstack.methods.core.local import Covariate, LocalWeights
from pmstack.runtime import Seeds
from pmstack.store import (
    DETAILS,
    FORMAT,
    OF_LOCAL,
    OF_REFITS,
    POINTWISE,
    checksum,
    encodings,
    served,
    validity,
)


def load(path: Path) -> WeightedRecord:
    """Its fits are stubs, with labels and observed data but no draws."""
    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        if (is_sealed := checksum.holds(path)) is False:
            _require_known_format(path)
            raise ValueError("it has changed since it was saved, and fails its checksum")
        groups = xr.open_groups(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
        try:
            _require_format(groups["/"].attrs, path)
            if groups["/"].attrs["pmstack_format"] >= 3 and not is_sealed:
                raise ValueError("it has lost its checksum")
            record = _saved({name: group.load() for name, group in groups.items()})
            validity.require(record)
            return record
        finally:
            for group in groups.values():
                group.close()
    except InputError:
        raise
    except (OSError, ValueError, LookupError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"{str(path)!r} is cut off, damaged, or not a saved stack ({error}). Save or copy it "
            "again."
        ) from error


def _require_known_format(path: Path) -> None:
    """A newer format may have another checksum. Only one number is read of a file in doubt."""
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        _require_format({"pmstack_format": np.ravel(file.attrs["pmstack_format"])[0]}, path)


def _require_format(attrs: dict[str, Any], path: Path) -> None:
    if "pmstack_format" not in attrs:
        raise InputError(f"{str(path)!r} is not a saved stack. If it is a fit, pass it to stack.")
    if attrs["pmstack_format"] > FORMAT:
        raise InputError(
            f"{str(path)!r} has format {attrs['pmstack_format']}, and this pmstack reads up to "
            f"{FORMAT}. Upgrade to a newer pmstack."
        )


def _saved(groups: dict[str, xr.Dataset]) -> WeightedRecord:
    root = groups["/"]
    about = json.loads(root.attrs["about"])
    known = {
        name: encodings.from_dataset(g) for name, g in groups.items() if name.startswith("/layout_")
    }
    columns = {
        v.attrs["name"]: v.values for key, v in root.items() if str(key).startswith("column_")
    }
    fits, estimates, order = {}, {}, {}
    for number, name in enumerate(about["names"]):
        saved_model = root.isel(model=number)
        details = json.loads(saved_model["details"].item())
        refits = [_remains(groups[f"/refit_{number}_{at}"]) for at in range(details["n_refits"])]
        order[name] = saved_model["position"].values.astype(np.intp)
        estimates[name] = _estimate(saved_model, details, known[details["units"]], refits)
        if "log_evidence" in columns:
            details["log_evidence"] = columns["log_evidence"][number] - details["log_jacobian"]
            if "log_evidence_mcse" in columns:
                details["log_evidence_mcse"] = columns["log_evidence_mcse"][number]
        stub = _stub(name, details, known[details["observations"]], groups)
        fits[name] = replace(stub, served=served.from_groups(groups, number))

    reference = about["reference"]
    lined_up = alignment.Alignment(reference, estimates[reference].units, order)
    terms = {
        g.attrs["key"]: g["terms"].values
        for name, g in groups.items()
        if name.startswith("/terms_")
    }
    local = _local(groups["/local"]) if "/local" in groups else None
    found = Weights(root["weight"].values, about["gap"], on_simplex=about["on_simplex"])
    found = replace(found, columns=columns, concerns=tuple(about["concerns"]), local=local)
    row_weights = root["row_weight"].values if "row_weight" in root else None
    record = Record.from_estimates(
        fits, estimates, lined_up, Seeds(*about["seeds"][:2]), row_weights
    )
    name = about["method_name"]
    method = encodings.method_from_json(root.attrs["method"], name)
    return WeightedRecord.from_weights(replace(record, terms=terms), method, name, found)


def _estimate(
    saved_model: xr.Dataset, details: dict[str, Any], units: Observations, refits: list[RefitDraws]
) -> Estimate:
    back = np.argsort(saved_model["position"].values)
    sources = np.array(saved_model["source"].attrs["flag_meanings"].split(), object)
    members, problems = details["members"], details["problems"]
    times = details.get("forecasts")
    arrays: dict[str, Any] = {name: saved_model[name].values[back] for name in POINTWISE}
    return Estimate(
        **{name: details[name] for name in DETAILS} | arrays,
        units=units,
        source=sources[saved_model["source"].values[back]],
        problems={int(unit): _diagnosis(text) for unit, text in problems.items()},
        notes=tuple(map(_diagnosis, details["notes"])),
        members=None if members is None else [np.array(unit, np.intp) for unit in members],
        refits=tuple(refits),
        groups=None if details.get("groups") is None else np.array(details["groups"], np.intp),
        forecasts=times and Forecasts(np.array(times[0]), np.array(times[1]), times[2]),
        horizon=details.get("horizon", 1),
        unused=details.get("unused", 0),
        shared=(np.ones(units.size, bool), details["mcse"] ** 2) if "mcse" in details else None,
    )


def _diagnosis(text: str | list[Any]) -> Diagnosis:
    """Format 1 holds words. Only a failed refit must be told apart, as it has its own remedy."""
    if isinstance(text, list):
        return Diagnosis(Kind[text[0]], tuple(text[1:]))
    failed = re.fullmatch(r"the refit failed \((.*)\)", text, re.DOTALL)
    return Diagnosis(Kind.REFIT_FAILED, (failed[1],)) if failed else Diagnosis(Kind.WORDED, (text,))


def _local(group: xr.Dataset) -> LocalWeights:
    covariates, columns = [], {}
    for number, covariate in enumerate(json.loads(group.attrs["covariates"])):
        covariates.append(
            Covariate(**covariate | {"levels": covariate["levels"] and tuple(covariate["levels"])})
        )
        column = group[f"column_{number}"]
        columns[covariate["name"]] = np.asarray(
            encodings.decoded(column.values, column.attrs["kind"])
        )
    arrays = {name: group[name].values for name in OF_LOCAL if name in group}
    return LocalWeights(tuple(covariates), columns, **arrays)


def _remains(group: xr.Dataset) -> RefitDraws:
    names = json.loads(group.attrs["parameters"])
    parameters = {name: group[f"parameter_{at}"].values for at, name in enumerate(names or ())}
    arrays = {name: group[name].values for name in OF_REFITS if name in group}
    return RefitDraws(group["holdout"].values, None if names is None else parameters, **arrays)


def _stub(
    name: str, details: dict[str, Any], layout: Observations, groups: dict[str, xr.Dataset]
) -> FitData:
    observed = details["observed"] and groups[details["observed"]]["observed"].values
    log_jacobian = np.full(layout.size, details["log_jacobian"] / layout.size)
    known = HeldOut(layout.template), observed, log_jacobian, details["log_evidence"]
    fingerprint = np.array(details["fingerprint"])
    stub = FitData(name, layout, Backend(saved=True), *known, saved_fingerprint=fingerprint)
    return replace(stub, log_evidence_mcse=details.get("log_evidence_mcse", np.nan))
