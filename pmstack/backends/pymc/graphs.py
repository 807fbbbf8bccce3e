"""Private copies of a model, and compiled functions of its draws."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.model.fgraph import clone_model
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmstack.backends.pymc import private
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws, progress

# PyTensor's rewrites set global flags, and its compiled functions serve one thread at a time.
building = threading.RLock()
_thread, _hushing = threading.local(), threading.Lock()
_hushed: list[tuple[list[logging.Handler], bool]] = []  # one entry for each thread that is quiet


@contextmanager
def quiet() -> Iterator[None]:
    """PyMC's warnings and log lines about our copy of the model would only puzzle the user."""
    if getattr(_thread, "is_quiet", False):
        yield
        return
    logger, _thread.is_quiet = logging.getLogger("pymc"), True
    with _hushing:  # setting its level instead would visit every logger
        if not _hushed:
            _hushed.append((logger.handlers, logger.propagate))
            logger.handlers, logger.propagate = [logging.NullHandler()], False
        else:
            _hushed.append(_hushed[0])
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        _thread.is_quiet = False
        with _hushing:
            handlers, propagate = _hushed.pop()
            if not _hushed:  # with any that were added meanwhile
                logger.handlers, logger.propagate = handlers + logger.handlers[1:], propagate


@contextmanager
def drawing() -> Iterator[None]:
    """Explain the error of a distribution that has a density and nothing else."""
    try:
        yield
    except NotImplementedError as error:
        raise InputError(
            f"its outcome cannot be drawn ({first_line(error)}). Give pm.CustomDist dist= or "
            "random=. Densities need neither."
        ) from error


def private_copy(model: pm.Model, *, transforms: bool = True) -> pm.Model:
    """A copy with data containers of its own, and without `initval`s."""
    # PyMC refuses to clone a model with initvals. Refits start from posterior draws instead.
    shallow = private.without_initvals(model)
    try:
        with quiet():
            return clone_model(shallow) if transforms else remove_value_transforms(shallow)
    except Exception as error:
        raise InputError(
            f"PyMC cannot copy its model ({first_line(error)}). Pass the outermost model, or "
            "leave the model out and use Fit(..., refit=function)."
        ) from error


def as_tensor(variable: Variable, like: Variable | None = None) -> TensorVariable:
    """A plain tensor, also for a variable of `pymc.dims`, its dims in the order of `like`."""
    if not hasattr(variable.type, "dims"):
        return variable
    order = [dim for dim in getattr(like, "dims", variable.dims) if dim in variable.dims]
    return pt.as_tensor(variable.transpose(*order).values)


def terms_of(model: pm.Model, variables: Sequence[Variable]) -> list[TensorVariable]:
    """The model's own terms: pm.logp(rv, value) can leave random variables in the graph."""
    with quiet():
        pairs = zip(
            model.logp(list(variables), sum=False) if variables else [], variables, strict=True
        )
        return [pt.as_tensor(as_tensor(*pair)) for pair in pairs]


def log_density(rv: Variable, value: Variable) -> TensorVariable:
    """Of a random variable whose parameters hold nothing random, found as a model finds it."""
    dummy = rv.type()
    (term,) = conditional_logp({rv: dummy}).values()
    return as_tensor(clone_replace([term], {dummy: value}, rebuild_strict=False)[0], rv)


def with_plain_inputs(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """The same graph, with a tensor in the place of each input that is of `pymc.dims`."""
    named = {v: as_tensor(v).type(v.name) for v in inputs if hasattr(v.type, "dims")}
    if named:
        from pytensor.xtensor import as_xtensor

        wrapped = {v: as_xtensor(plain, dims=v.type.dims) for v, plain in named.items()}
        outputs = graph_replace(outputs, wrapped, strict=False)
    return [named.get(v, v) for v in inputs], list(outputs)


class PerDraw:
    """A function of some named variables, applied to each of their draws.

    With `interpreted`, nothing is compiled or rewritten: better for a few calls, and for errors.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], interpreted: bool = False
    ) -> None:
        outputs = [as_tensor(output) for output in outputs]
        self._inputs = [(variable.name, variable.dtype) for variable in inputs]
        self._rngs = find_rng_nodes(outputs)
        mode = {"mode": "FAST_COMPILE"} if interpreted else {}
        with quiet():
            self._function = pm.compile(list(inputs), outputs, on_unused_input="ignore", **mode)
        self._checked = interpreted

    def each(self, draws: Draws, count: int, seed: int | None = None) -> Iterator[list[Array]]:
        """The outputs for each draw in turn. Use it inside `quiet`."""
        if seed is not None and self._rngs:
            reseed_rngs(self._rngs, seed)
        columns = [np.ascontiguousarray(draws[name], dtype) for name, dtype in self._inputs]
        with progress.bar("Evaluating the model", count) as advance:
            for draw in range(count):
                # Checking the arguments takes longer than a small model does, and once is enough.
                self._function.trust_input = draw > 0 and not self._checked
                yield self._function(*[column[draw, ...] for column in columns])
                if draw % 50 == 49:
                    advance(50)

    def __call__(self, draws: Draws, count: int, seed: int | None = None) -> list[Array]:
        """Each output, (count, ...)."""
        stacked: list[Array] = []
        with quiet():
            for draw, values in enumerate(self.each(draws, count, seed)):
                stacked = stacked or [np.empty((count, *v.shape), v.dtype) for v in values]
                for out, value in zip(stacked, values, strict=True):
                    out[draw] = value
        return stacked


def replaced(outputs: Sequence[Variable], known: Mapping[Variable, Variable]) -> list[Variable]:
    """`graph_replace`, which can fail on a variable that lies only behind another replaced one."""
    reached = {v: known[v] for v in ancestors(outputs, blockers=list(known)) if v in known}
    return list(graph_replace(list(outputs), reached, strict=False))


def given_parameters(model: pm.Model, names: Sequence[str]) -> list[Variable]:
    """The named random variables, with all others fixed at their value variables."""
    known = {rv: value for rv, value in model.rvs_to_values.items() if rv.name not in names}
    for rv in (rv for rv in model.basic_RVs if rv.name in names):
        known[rv] = replaced([rv], known)[0]
    return [known[model[name]] for name in names]
