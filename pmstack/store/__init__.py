"""The saved form of a stack: one netCDF file. `docs/internals.md` describes the format."""

FORMAT = 1
