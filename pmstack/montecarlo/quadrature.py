"""Integrals of many densities at once, each over a line or a few dimensions, with their errors.

The rule is the trapezoid rule after the substitution t = sinh u. Its nodes are dense at the mode
and reach far out, so one grid serves a density and another that is tens of times as wide.
Arrays are (draws, nodes, integrals), and points have a last axis for the dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pmstack.montecarlo.log_sums import log_sum_exp
from pmstack.runtime import Floats

LogDensity = Callable[[Floats], Floats]
_VALLEY = 1e-8


class Rule(NamedTuple):
    """Nodes at ``width · sinh(j · step)`` standard deviations, for j from −`half` to `half`."""

    width: float
    step: float
    half: int


# For each number of dimensions: the first rule, and any finer one for what that cannot do.
RULES = {
    1: (Rule(1.5, 0.3, 17), Rule(1.5, 0.1, 80)),
    2: (Rule(3.0, 0.28, 6), Rule(3.0, 0.16, 18)),
    3: (Rule(3.0, 0.33, 5),),
}


class Frame(NamedTuple):
    """Roughly each density's mode, (draws, integrals, k), and a root of its covariance."""

    centre: Floats
    root: Floats

    def at(self, standard: Floats) -> Floats:
        """Points from standardised ones, (draws or 1, nodes, integrals or 1, k)."""
        points = self.centre[:, None]
        for axis in range(standard.shape[-1]):
            points = points + self.root[:, None, ..., axis] * standard[..., axis, None]
        return points


def fitted(log_density: LogDensity, frame: Frame, steps: int) -> Frame:
    """Improve a frame by Newton steps, with derivatives from differences."""
    k = frame.centre.shape[-1]
    axes, pairs = np.eye(k), list(combinations(range(k), 2))
    stencil = np.array([np.zeros(k), *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)])
    for _ in range(steps):
        values = np.moveaxis(log_density(frame.at(stencil[None, :, None])), 1, -1)
        known = np.isfinite(values).all(axis=-1, keepdims=True)
        values = np.where(known, values, 0)
        middle, up, down, corners = np.split(values, [1, 1 + k, 1 + 2 * k], axis=-1)
        slope, curvature = (up - down) / 2, 2 * middle - up - down
        root = frame.root
        if pairs:
            hessian = curvature[..., None] * axes
            for at, (i, j) in enumerate(pairs):
                hessian[..., j, i] = up[..., i] + up[..., j] - middle[..., 0] - corners[..., at]
            curvature, turn = np.linalg.eigh(hessian)
            root, slope = root @ turn, np.sum(slope[..., None] * turn, axis=-2)
        # Beside a wall the steps must shrink. In a straight tail Newton's would be far too long.
        curvature = np.where(known, np.where(curvature > 0, curvature, 1), 16).clip(1 / 9, 1e4)
        move = np.clip(slope / curvature, -2, 2) * np.sqrt(curvature)
        root = root / np.sqrt(curvature)[..., None, :]
        frame = Frame(frame.centre + np.sum(root * move[..., None, :], axis=-1), root)
    return frame


class Integral(NamedTuple):
    """The log of each, (draws, integrals); its error; and each node's share of it."""

    log_value: Floats
    error: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """On a line, node `origin` is at t = 0, which also gives every grid an offset of its own.

    `widths` is the scale of each density, (draws, integrals): the geometric mean over its axes.
    """

    rule: Rule
    points: Floats
    log_volumes: Floats
    origin: Floats
    widths: Floats

    @classmethod
    def from_frame(cls, frame: Frame, rule: Rule) -> "Grid":
        k = frame.centre.shape[-1]
        u, origin = rule.step * _indices(rule, k)[None, :, None], np.empty(0)
        if k == 1:
            scale = frame.root[..., 0, 0]
            place = np.arcsinh(-frame.centre[..., 0] / (scale * rule.width)) / rule.step
            u = u + rule.step * (place - place.round())[:, None, :, None]
            origin, log_scale = place.round() + rule.half, np.log(scale)
        else:
            log_scale = np.linalg.slogdet(frame.root)[1]
        log_volumes = np.log(rule.width * rule.step * np.cosh(u)).sum(axis=-1) + log_scale[:, None]
        return cls(
            rule, frame.at(rule.width * np.sinh(u)), log_volumes, origin, np.exp(log_scale / k)
        )

    def integral(self, log_masses: Floats) -> Integral:
        """From the log density plus `log_volumes`.

        The error is from the mass at the ends, and from how far the even nodes are from the odd.
        Those are rules of twice the step, whose error is about the root of this one's.
        """
        log_value = log_sum_exp(log_masses, axis=1)
        with np.errstate(invalid="ignore"):
            shares = np.exp(log_masses - log_value[:, None])
        indices = _indices(self.rule, self.points.shape[-1])
        imbalance = abs((1 - 2 * (indices.T % 2)) @ shares).sum(axis=1)
        beyond = (abs(indices).max(axis=1) == self.rule.half) / self.rule.step @ shares
        return Integral(log_value, np.nan_to_num(imbalance**2 + beyond, nan=1), shares)


def _indices(rule: Rule, k: int) -> Floats:
    return np.array(list(product(range(-rule.half, rule.half + 1), repeat=k)), float)


def share_below(shares: Floats, origin: Floats) -> Floats:
    """The distribution function at a node of a line, with the Euler–Maclaurin correction.

    It is that within the node's own mode, as chains need not visit a mirror image of theirs.
    """
    offsets = np.arange(shares.shape[1])[:, None] - origin[:, None]
    valleys, here = shares < _VALLEY, offsets == 0
    modes = np.cumsum(valleys, axis=1)
    apart = modes != np.sum(modes * here, axis=1, keepdims=True)
    shares = np.where(apart & (here & ~valleys).any(axis=1, keepdims=True), 0, shares)
    weights = (offsets < 0) + here / 2 - offsets * (abs(offsets) == 1) / 24
    return np.sum(weights * shares, axis=1) / shares.sum(axis=1)
