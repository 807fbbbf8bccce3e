"""Sampling a model again with some terms masked."""
