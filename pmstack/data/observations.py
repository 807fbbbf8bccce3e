"""The dims and labels of a fit's observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.runtime import SAMPLE_DIMS, Array, Positions


@dataclass(frozen=True, eq=False)
class Observations:
    """Observed variables end to end, each flattened in C order.

    Attributes
    ----------
    parts : tuple of DataArray
        One for each variable, with its name, dims and coords and no values of interest.
    """

    parts: tuple[xr.DataArray, ...]

    @classmethod
    def from_arrays(cls, arrays: Sequence[xr.DataArray]) -> "Observations":
        """The layout of these arrays, less `chain` and `draw`."""
        return cls(tuple(map(_template, arrays)))

    @cached_property
    def offsets(self) -> Array:
        return np.cumsum([0] + [part.size for part in self.parts])

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def names(self) -> list[str]:
        return [str(part.name) for part in self.parts]

    @cached_property
    def template(self) -> xr.DataArray:
        """The layout of a pointwise result."""
        if len(self.parts) == 1:
            return self.parts[0]
        variable = np.repeat(self.names, np.diff(self.offsets))
        position = np.concatenate([np.arange(part.size) for part in self.parts])
        coords = {"variable": ("observation", variable), "position": ("observation", position)}
        return xr.DataArray(np.zeros(self.size, bool), coords, "observation")

    def wrap(self, values: Array, name: str) -> xr.DataArray:
        """A copy of one value for each observation, under the user's dims and coords."""
        template = self.template
        shaped = values.reshape(template.shape).copy()
        return xr.DataArray(shaped, template.coords, template.dims, name)

    def at(self, positions: Positions) -> "Observations":
        """Some of them, in a row. They keep their labels if those lie along one dim."""
        flat = self.template
        if flat.ndim != 1:
            flat = xr.DataArray(np.zeros(self.size, bool), dims="observation", name=flat.name)
        (dim,) = flat.dims
        return Observations((flat.assign_coords({dim: flat.get_index(dim)})[positions],))

    def label(self, position: int) -> str:
        """An observation as the user knows it, such as ``county='Cook'``."""
        which = int(np.searchsorted(self.offsets, position, side="right")) - 1
        part = self.parts[which]
        index = np.unravel_index(position - self.offsets[which], part.shape) if part.ndim else ()
        text = ", ".join(
            f"{dim}={shown(part.get_index(dim)[at])}"
            for dim, at in zip(part.dims, index, strict=True)
        )
        if len(self.parts) > 1:
            return f"{part.name}[{text}]"
        return text or "the only observation"


def shown(label: object) -> str:
    """A label as it would be typed."""
    if isinstance(label, pd.Timestamp):
        return repr(str(label).removesuffix(" 00:00:00"))
    return repr(label.item() if isinstance(label, np.generic) else label)


def _template(array: xr.DataArray) -> xr.DataArray:
    dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
    others = [name for name, coord in array.coords.items() if not set(coord.dims) <= set(dims)]
    nothing = np.broadcast_to(False, [array.sizes[dim] for dim in dims])
    if len(dims) == array.ndim and not {*SAMPLE_DIMS} & {*array.coords}:  # far quicker
        template = array.copy(data=nothing)
        template.attrs, template.encoding = {}, {}
        return template
    coords = array.coords.to_dataset().drop_vars([*others, *SAMPLE_DIMS], errors="ignore").coords
    return xr.DataArray(nothing, coords, dims, array.name)
