"""How often the experiments are repeated, and their means and standard errors over the repeats."""

import os

import pandas as pd
from matplotlib import ticker

# With this set, every notebook runs at a small fraction of its size.
QUICK = bool(os.environ.get("PMSTACK_QUICK"))


def with_errors(grouped, digits=3):
    """Each group's mean, with its standard error."""
    text = f"{{:z.{digits}f}}".format
    return grouped.mean().map(text) + " ± " + grouped.sem().map(text)


def plot_means(results: pd.DataFrame, ax, legend=True, **labels):
    """A line with error bars for each column, against the sample size `n` in the index."""
    grouped = results.groupby("n")
    means, errors = grouped.mean(), grouped.sem()
    for column, marker in zip(results, "osD^vPX", strict=False):
        ax.errorbar(means.index, means[column], errors[column], marker=marker, ms=4, label=column)
    ax.set(xscale="log", xlabel="n", **labels)
    ax.set_xticks(means.index, map(str, means.index))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    if legend:
        ax.legend(frameon=False)
