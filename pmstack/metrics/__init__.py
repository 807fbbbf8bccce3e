"""How good predictions are, on rows that they have not seen: metrics, and calibration."""
