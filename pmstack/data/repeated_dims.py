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
            new_name = dim
            while new_name in dims or (
                new_name != dim and (new_name in group.dims or new_name in group)
            ):
                new_name = f"{new_name}_bis"
            if new_name != dim and dim in group.indexes:
                coords[new_name] = group[dim].values
            dims.append(new_name)
        renamed[name] = variable.copy(deep=False)
        renamed[name].dims = dims
    return group.assign(renamed).assign_coords(coords) if renamed else group
