"""The groups that hold a model's draws, in a stack that was saved with them."""

import json

import numpy as np
import xarray as xr

from pmstack.backends.protocols import Mark
from pmstack.data import Observations
from pmstack.fits.fit_data import Served
from pmstack.runtime import SAMPLE_DIMS
from pmstack.store import encodings


def to_groups(served: Served, number: int) -> dict[str, xr.Dataset]:
    about = {"names": served.names, "transform": served.transform, "groups": list(served.groups)}
    checks = {"marks": dict(served.marks), "left_out": served.left_out, "lags": served.lags}
    head = xr.Dataset(attrs={"about": json.dumps(about | checks)})
    if served.probe is not None:
        head["probe"] = ("probed_draw", "term"), served.probe
    encoded = {f"/served_{number}_{name}": _encoded(group) for name, group in served.groups.items()}
    return {f"/served_{number}": head} | encoded


def from_groups(groups: dict[str, xr.Dataset], number: int) -> Served | None:
    if (head := groups.get(f"/served_{number}")) is None:
        return None
    about = json.loads(head.attrs["about"])
    decoded = {name: _decoded(groups[f"/served_{number}_{name}"]) for name in about["groups"]}
    probe = head["probe"].values if "probe" in head else None
    marks = {words: Mark(*pair) for words, pair in about["marks"].items()}
    return Served(
        decoded,
        probe,
        about["names"],
        about["transform"],
        marks,
        about["left_out"],
        about.get("lags", {}),
    )


def _encoded(group: xr.Dataset) -> xr.Dataset:
    arrays = [array.transpose(*SAMPLE_DIMS, ...) for array in group.data_vars.values()]
    dataset = encodings.to_dataset(Observations.from_arrays(arrays))
    for at, array in enumerate(arrays):
        dims = [*SAMPLE_DIMS, *(f"draws_{at}_dim_{axis}" for axis in range(array.ndim - 2))]
        dataset[f"draws_{at}"] = dims, array.values
    texts = {str(key): value for key, value in group.attrs.items() if isinstance(value, str)}
    return dataset.assign_attrs(own=json.dumps(texts))


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    arrays = {
        part.name: xr.DataArray(
            dataset[f"draws_{at}"].values, part.coords, (*SAMPLE_DIMS, *part.dims)
        )
        for at, part in enumerate(encodings.from_dataset(dataset).parts)
    }
    coords = {dim: np.arange(dataset.sizes.get(dim, 0)) for dim in SAMPLE_DIMS}
    return xr.Dataset(arrays, coords, json.loads(dataset.attrs["own"]))
