"""From whatever a user holds to `FitData`, and back to ArviZ's containers."""
