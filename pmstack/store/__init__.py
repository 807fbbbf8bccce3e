"""The saved form of a stack: one netCDF file. `docs/saving.md` describes the format."""

FORMAT = 1
