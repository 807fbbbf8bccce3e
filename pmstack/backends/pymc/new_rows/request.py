"""What new data ask of a model's graph: the kinds of change, and then the numbers."""

from collections.abc import Mapping
from typing import NamedTuple

from pmstack.runtime import Array


class Request(NamedTuple):
    """What new data change in a model, whatever their values. Each request has one `NewGraph`.

    Attributes
    ----------
    axes : tuple
        Each variable that is resized, with the axes that get a new length.
    dims : tuple
        The dims that get a new length.
    given : tuple
        The inputs that get new values.
    redrawn : tuple
        The parameters that are drawn anew from their priors.
    groups : tuple
        The dims of the parameters that get other labels.
    reordered : tuple
        Those of them whose new labels do not begin with all the fitted ones, in their order.
    """

    axes: tuple[tuple[str, tuple[int, ...]], ...]
    dims: tuple[str, ...]
    given: tuple[str, ...]
    redrawn: tuple[str, ...]
    groups: tuple[str, ...]
    reordered: tuple[str, ...]


class Setting(NamedTuple):
    """The numbers that one batch of new data puts into a `NewGraph`.

    Values by an input's name, lengths by a dim's, and shapes by a random variable's.
    """

    values: Mapping[str, Array]
    lengths: Mapping[str, int]
    shapes: Mapping[str, tuple[int, ...]]


def anew(name: str) -> str:
    """The name of a parameter's draws for the new rows."""
    return f"{name} anew"
