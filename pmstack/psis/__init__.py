"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

from pmstack.psis.labelled import smooth

__all__ = ["smooth"]
