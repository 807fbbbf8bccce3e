"""A model carried on in time: past its last row, or from an origin among its fitted ones."""
