"""What netCDF cannot hold as it is: dims and coords of any name and type, and methods.

No code is ever stored or run.
"""

import datetime
import json
from contextlib import suppress
from dataclasses import fields, is_dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack import methods
from pmstack.data import Observations
from pmstack.errors import InputError
from pmstack.methods.core import Method
from pmstack.methods.core.interface import Unsaved
from pmstack.runtime import Array

# The types of labels that their own text gives back.
_TEXTS: dict[str, type] = {"decimal": Decimal, "fraction": Fraction, "uuid": UUID}
_CFTIME_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def to_dataset(layout: Observations) -> xr.Dataset:
    """Variables are numbered, because netCDF forbids some of the names that users choose."""
    variables: dict[str, xr.Variable] = {}
    parts = []
    for part in layout.parts:
        coords = []
        for name, coord in part.coords.items():
            key = f"coord_{len(variables)}"
            values, kind = encoded(
                coord.variable.to_index() if coord.ndim == 1 else coord.values.ravel()
            )
            variables[key] = xr.Variable(f"{key}_size", values, {"name": str(name), "kind": kind})
            coords.append([key, list(map(str, coord.dims))])
        name = None if part.name is None else str(part.name)
        parts.append(
            {"name": name, "sizes": {str(d): n for d, n in part.sizes.items()}, "coords": coords}
        )
    return xr.Dataset(variables, attrs={"parts": json.dumps(parts)})


def from_dataset(dataset: xr.Dataset) -> Observations:
    parts = []
    for part in json.loads(dataset.attrs["parts"]):
        coords = {}
        for key, dims in part["coords"]:
            values = decoded(dataset[key].values, dataset[key].attrs["kind"])
            shape = [part["sizes"][dim] for dim in dims]
            shaped = values if len(dims) == 1 else np.asarray(values).reshape(shape)
            coords[dataset[key].attrs["name"]] = (dims, shaped)
        nothing = np.broadcast_to(False, list(part["sizes"].values()))
        parts.append(xr.DataArray(nothing, coords, list(part["sizes"]), part["name"]))
    return Observations(tuple(parts))


def encoded(labels: ArrayLike) -> tuple[Array, str]:
    """Labels as numbers or strings, and the kind that `decoded` needs to get them back."""
    values = np.asarray(labels.to_flat_index() if isinstance(labels, pd.MultiIndex) else labels)
    if values.dtype.kind in "iuf":
        return values, "number"
    if values.dtype.kind in "Mm":
        return values.view(np.int64), values.dtype.name
    return np.array([json.dumps(_plain(label)) for label in values.tolist()], object), "json"


def decoded(values: Array, kind: str) -> Array | pd.Index:
    if kind == "number":
        return values
    if kind != "json":
        return values.astype(np.int64).view(kind)
    return pd.Index([_rich(json.loads(text)) for text in values], tupleize_cols=False)


def _plain(label: object) -> object:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    if label is pd.NA:
        return {"missing": True}
    if isinstance(label, np.datetime64):
        return _plain(pd.Timestamp(label))
    if label is pd.NaT:
        return {"time": "NaT", "zone": ""}
    if isinstance(label, datetime.datetime):
        return {"time": label.isoformat(), "zone": _zone_name(label.tzinfo)} | (
            {"unit": label.unit} if isinstance(label, pd.Timestamp) else {}
        )
    if isinstance(label, datetime.time):
        return {"clock": label.isoformat(), "zone": _zone_name(label.tzinfo)}
    if isinstance(label, datetime.timedelta):
        return {"span": pd.Timedelta(label).isoformat(), "pandas": isinstance(label, pd.Timedelta)}
    if isinstance(label, Decimal | Fraction | UUID):
        return {
            "text": str(label),
            "type": next(k for k, v in _TEXTS.items() if isinstance(label, v)),
        }
    if type(label).__module__.startswith("cftime"):
        parts = [getattr(label, part) for part in _CFTIME_PARTS]
        return {"cftime": type(label).__name__, "parts": parts, "options": _calendar(label)}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": str(label), "freq": label.freqstr}
    if isinstance(label, pd.Interval):
        return {"interval": _plain((label.left, label.right)), "closed": label.closed}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, np.generic):
        return _plain(label.item())
    return label if isinstance(label, str | int | float | None) else str(label)


def _zone_name(zone: datetime.tzinfo | None) -> str:
    """Its name in the IANA database, or nothing for a fixed offset, which the time itself holds."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return str(name or getattr(zone, "_filename", "").partition("zoneinfo/")[2])  # dateutil's


def _calendar(label: Any) -> dict[str, object]:
    named = {"calendar": label.calendar} if type(label).__name__ == "datetime" else {}
    return {"has_year_zero": bool(label.has_year_zero), **named}


def _rich(plain: Any) -> object:
    if isinstance(plain, list):
        return tuple(map(_rich, plain))
    if not isinstance(plain, dict):
        return plain
    if "date" in plain:
        return datetime.date.fromisoformat(plain["date"])
    if "period" in plain:
        return pd.Period(plain["period"], plain["freq"])
    if "interval" in plain:
        return pd.Interval(*map(_rich, plain["interval"]), closed=plain["closed"])
    if "bytes" in plain:
        return bytes.fromhex(plain["bytes"])
    if "missing" in plain:
        return pd.NA
    if "text" in plain:
        return _TEXTS[plain["type"]](plain["text"])
    if "span" in plain:
        span = pd.Timedelta(plain["span"])
        return span if plain["pandas"] else span.to_pytimedelta()
    if "cftime" in plain:
        return _cftime(plain)
    if "clock" in plain:
        clock = datetime.time.fromisoformat(plain["clock"])
        return clock.replace(tzinfo=ZoneInfo(plain["zone"])) if plain["zone"] else clock
    time = pd.Timestamp(plain["time"])
    time = time.as_unit(plain["unit"]) if "unit" in plain else time
    # Formats 1 and 2 have any zone's text here, of which only a name is of use.
    with suppress(KeyError, ValueError, TypeError):
        return time.tz_convert(plain["zone"]) if plain["zone"] else time
    return time


def _cftime(plain: dict[str, Any]) -> object:
    try:
        import cftime
    except ImportError as error:
        raise InputError("Its labels are cftime dates. Install cftime to load it.") from error
    kinds = {kind.__name__: kind for kind in (cftime.datetime, *cftime.datetime.__subclasses__())}
    return kinds[plain["cftime"]](*plain["parts"], **plain["options"])


def method_to_json(method: Method) -> str:
    name = type(method).__name__
    if getattr(methods, name, None) is type(method) and is_dataclass(method):
        options = {
            field.name: getattr(method, field.name) for field in fields(method) if field.init
        }
        try:
            return json.dumps({"class": name, "options": options}, default=_number)
        except TypeError:
            pass
    return json.dumps({"class": None})


def method_from_json(text: str, name: str) -> Method:
    described = json.loads(text)
    if described["class"] not in methods.__all__:
        return Unsaved(name)
    method: Method = getattr(methods, described["class"])(**described["options"])
    return method


def _number(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(type(value))
    return value.item()
