"""Read a stack."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import alignment
from pmstack.adapters.fit import Fit
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.observations import Observations
from pmstack.cv.estimate import Estimate
from pmstack.cv.refitters import Remains
from pmstack.errors import InputError
from pmstack.methods import Method, Weights
from pmstack.methods.candidates import Inputs
from pmstack.methods.covariates import Covariate
from pmstack.methods.local import LocalWeights
from pmstack.seeds import Seeds
from pmstack.store import FORMAT, layouts, methods


@dataclass(frozen=True, eq=False)
class Saved:
    inputs: Inputs
    method: Method
    method_name: str
    found: Weights


def load(path: Path) -> Saved:
    """Its fits are stubs, with labels and observed data but no draws."""
    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    try:
        groups = xr.open_groups(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
        try:
            _require_format(groups["/"].attrs, path)
            return _saved({name: group.load() for name, group in groups.items()})
        finally:
            for group in groups.values():
                group.close()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{str(path)!r} is cut off, damaged, or not a saved stack ({error}). Save or copy it "
            "again."
        ) from error


def _require_format(attrs: dict[str, Any], path: Path) -> None:
    if "pmstack_format" not in attrs:
        raise InputError(f"{str(path)!r} is not a saved stack. If it is a fit, pass it to stack.")
    if attrs["pmstack_format"] > FORMAT:
        raise InputError(
            f"{str(path)!r} has format {attrs['pmstack_format']}, from pmstack "
            f"{attrs.get('pmstack_version')}, and this one reads up to {FORMAT}. Upgrade to a "
            "newer pmstack."
        )


def _saved(groups: dict[str, xr.Dataset]) -> Saved:
    root = groups["/"]
    about = json.loads(root.attrs["about"])
    known = {
        name: layouts.from_dataset(g) for name, g in groups.items() if name.startswith("/layout_")
    }
    columns = {
        v.attrs["name"]: v.values for key, v in root.items() if str(key).startswith("column_")
    }
    fits, estimates, order = {}, {}, {}
    for number, name in enumerate(about["names"]):
        own = root.isel(model=number)
        details = json.loads(own["details"].item())
        refits = [_remains(groups[f"/refit_{number}_{at}"]) for at in range(details["n_refits"])]
        order[name] = own["position"].values.astype(np.intp)
        estimates[name] = _estimate(own, details, known[details["units"]], refits)
        if "log_evidence" in columns:
            details["log_evidence"] = columns["log_evidence"][number] - details["log_jacobian"]
        fits[name] = _stub(name, details, known[details["observations"]], groups)

    reference = about["reference"]
    lined_up = alignment.Alignment(reference, estimates[reference].units, order)
    terms = {
        g.attrs["key"]: g["terms"].values
        for name, g in groups.items()
        if name.startswith("/terms_")
    }
    found = Weights(
        root["weight"].values,
        about["gap"],
        on_simplex=about["on_simplex"],
        columns=columns,
        concerns=tuple(about["concerns"]),
        local=_local(groups["/local"]) if "/local" in groups else None,
    )
    inputs = Inputs(fits, estimates, lined_up, Seeds(*about["seeds"]), terms)
    name = about["method_name"]
    return Saved(inputs, methods.from_json(root.attrs["method"], name), name, found)


def _estimate(
    own: xr.Dataset, details: dict[str, Any], units: Observations, refits: list[Remains]
) -> Estimate:
    back = np.argsort(own["position"].values)
    sources = np.array(own["source"].attrs["flag_meanings"].split(), object)
    members = details["members"]
    return Estimate(
        scheme=details["scheme"],
        units=units,
        n_draws=details["n_draws"],
        elpd_i=own["elpd_i"].values[back],
        pareto_k=own["pareto_k"].values[back],
        mcse_i=own["mcse_i"].values[back],
        source=sources[own["source"].values[back]],
        reliable=own["reliable"].values[back].astype(bool),
        r_eff=own["r_eff"].values[back],
        lpd=details["lpd"],
        can_refit=details["can_refit"],
        beyond_repair=details["beyond_repair"],
        problems={int(position): text for position, text in details["problems"].items()},
        notes=details["notes"],
        members=None if members is None else [np.array(unit, np.intp) for unit in members],
        refits=refits,
    )


def _local(group: xr.Dataset) -> LocalWeights:
    covariates, columns = [], {}
    for number, own in enumerate(json.loads(group.attrs["covariates"])):
        covariates.append(Covariate(**own | {"levels": own["levels"] and tuple(own["levels"])}))
        column = group[f"column_{number}"]
        columns[own["name"]] = np.asarray(layouts.decoded(column.values, column.attrs["kind"]))
    arrays = (
        group[name].values for name in ("coefficients", "fitted", "average_draws", "held_out")
    )
    return LocalWeights(tuple(covariates), columns, *arrays)


def _remains(group: xr.Dataset) -> Remains:
    names = json.loads(group.attrs["parameters"])
    parameters = {name: group[f"parameter_{at}"].values for at, name in enumerate(names or ())}
    predictive = group["predictive"].values if "predictive" in group else None
    return Remains(group["holdout"].values, None if names is None else parameters, predictive)


def _stub(
    name: str, details: dict[str, Any], layout: Observations, groups: dict[str, xr.Dataset]
) -> FitData:
    return FitData(
        name,
        Fit(None, log_evidence=details["log_evidence"]),
        {},
        layout,
        HeldOut(layout.template),
        details["observed"] and groups[details["observed"]]["observed"].values,
        None,
        np.full(layout.size, details["log_jacobian"] / layout.size),
        saved_fingerprint=np.array(details["fingerprint"]),
    )
