"""PyMC lets a matrix have one dim on both axes, and xarray can do almost nothing with that."""

from collections.abc import Hashable

import xarray as xr


def named_apart(group: xr.Dataset) -> xr.Dataset:
    """A second `k` becomes `k_bis`, with the same labels. Nothing is read or copied."""
    renamed, coords = {}, {}
    for name, variable in group.variables.items():
        if len(set(variable.dims)) == variable.ndim:
            continue
        dims: list[Hashable] = []
        for dim in variable.dims:
            own = dim
            while own in dims or (own != dim and (own in group.dims or own in group)):
                own = f"{own}_bis"
            if own != dim and dim in group.indexes:
                coords[own] = group[dim].values
            dims.append(own)
        renamed[name] = variable.copy(deep=False)
        renamed[name].dims = dims
    return group.assign(renamed).assign_coords(coords) if renamed else group
