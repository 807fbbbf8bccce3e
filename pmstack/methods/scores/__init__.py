"""The scoring rules that `Stacking` can maximise (Gneiting and Raftery, 2007), one a file."""
