"""A private copy of a model with its draws, checked to be the one that was fitted."""
