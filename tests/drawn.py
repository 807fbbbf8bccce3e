"""The numbers that a plot shows, read back from its axes."""

import numpy as np


def _rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def bars(ax):
    """The length of each row's bar, by its label."""
    return dict(zip(_rows(ax), (bar.get_width() for bar in ax.patches), strict=True))


def estimates(ax):
    """The centre of each row's error bar, by its label."""
    centres = (float(own.lines[0].get_xdata()[0]) for own in ax.containers)
    return dict(zip(_rows(ax), centres, strict=True))


def dots(ax, which=0):
    """The x and the y of one scatter."""
    return np.asarray(ax.collections[which].get_offsets()).T


def curve(ax, which=-1):
    """The x and the y of one line. The mixture's is the last."""
    return ax.lines[which].get_xydata().T


def excess_over_uniform(pit, grid):
    """What a calibration plot should show for these values of a continuous outcome."""
    return np.mean(np.asarray(pit)[:, None] <= grid, axis=0) - grid
