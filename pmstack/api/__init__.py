"""The public functions and results. They only join the other layers."""
