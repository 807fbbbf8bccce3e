"""The matrices of a state space model, read from the graph of its likelihood.

pymc-extras does not promise these graphs. So what is read here must give the model's own terms.
"""

import pytensor.tensor as pt
from pymc_extras.statespace.utils.constants import JITTER_DEFAULT
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.packages.state_space.kalman import System
from pmstack.errors import InputError

REBUILD = (
    "Build it again with the default filter_type, cov_jitter and missing_fill_value, and with "
    "pymc-extras 0.15. The fit can stay as it is."
)
# In the order in which the filter takes them, each with its number of axes at one time.
_MATRICES = {
    "state_intercept": 1,
    "obs_intercept": 1,
    "transition": 2,
    "design": 2,
    "selection": 2,
    "obs_cov": 2,
    "state_cov": 2,
}


def system_of(rv: Variable) -> tuple[System[Variable], float]:
    """The matrices behind an observed variable, and the jitter of its filter."""
    if kind_of(rv) == "StationaryVARRV":
        return _of_autoregression(rv.owner), 0.0
    loops = {v.owner for v in ancestors([rv]) if kind_of(v) == "Scan"}
    filters = [node for node in loops if node.op.name == "forward_kalman_pass"]
    if len(filters) != 1 or (system := _of_filter(filters[0])) is None:
        raise InputError(f"pmstack cannot find the matrices in its Kalman filter. {REBUILD}")
    return system, JITTER_DEFAULT


def _of_filter(node: Apply) -> System[Variable] | None:
    """A matrix is a constant inside the loop, one of its sequences, or one of its other inputs."""
    op = node.op
    found = {v.name: v for v in ancestors(op.inner_outputs) if isinstance(v, Constant)}
    found |= {_name_behind(v): v for v in op.outer_seqs(node.inputs)[1:]}
    rest, others = [name for name in _MATRICES if name not in found], op.outer_non_seqs(node.inputs)
    starts = [tape.owner.inputs[1][0] for tape in op.outer_sitsot(node.inputs)]
    if len(rest) != len(others) or len(starts) != 2:
        return None
    found |= dict(zip(rest, others, strict=True))
    mean, covariance = starts
    if _is_root(op.outer_sitsot(node.inputs)[1].owner.inputs[1]):
        covariance = covariance @ covariance.T
    matrices = (_by_time(found[name], ndim) for name, ndim in _MATRICES.items())
    return System(_by_time(mean, 1), _by_time(covariance, 2), *matrices)


def _name_behind(variable: Variable) -> str | None:
    """The loop slices and checks a sequence, whose name is then a few ops back."""
    while variable.name not in _MATRICES and variable.owner:
        variable = variable.owner.inputs[0]
    return str(variable.name)


def _is_root(start: Variable) -> bool:
    """The filter_type "cholesky" starts from a factor of the covariance."""
    while kind_of(start) in ("DimShuffle", "SpecifyShape", "SpecifyAssumptions"):
        start = start.owner.inputs[0]
    return kind_of(start) == "Cholesky"


def _of_autoregression(node: Apply) -> System[Variable]:
    """The companion form, from a stationary start. SARIMAX and VARMAX take this short cut."""
    coefficients, slopes, shocks, inputs = node.inputs[:4]
    n_series, n_states = coefficients.type.shape
    design = pt.eye(n_series, n_states)
    transition = pt.concatenate([coefficients, pt.eye(n_states - n_series, n_states)])
    start = pt.linalg.solve_discrete_lyapunov(
        transition, design.T @ shocks @ design, method="bilinear"
    )
    effects = inputs @ slopes.T
    mean, c, d = pt.zeros(n_states), pt.zeros(n_states), effects
    if not node.op.exog_in_observation:  # the step from a time has the next one's inputs
        c, d = pt.roll(effects, -1, axis=0) @ design, pt.zeros(n_series)
        mean = pt.linalg.solve(pt.eye(n_states) - transition, c[0], b_ndim=1)
    parts = mean, start, c, d, transition, design, design.T, pt.zeros_like(shocks), shocks
    return System(*map(_by_time, parts, (1, 2, *_MATRICES.values())))


def _by_time(matrix: Variable, ndim: int) -> Variable:
    return pt.atleast_Nd(matrix[..., None] if ndim == 1 else matrix, n=3).astype("float64")
