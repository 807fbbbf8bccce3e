"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

from pmstack.psis.smoothing import smooth

__all__ = ["smooth"]
