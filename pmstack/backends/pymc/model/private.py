"""What pmstack uses of PyMC, nutpie and numba that they do not promise to keep.

Each function has a test of its own, which names the attribute when a new release moves it. The
rest is in `sampling/linking.py` and `sampling/callbacks.py`, which fall back on nutpie's own way.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from uuid import uuid4

import pymc as pm
from numba.core.bytecode import FunctionIdentity
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.distributions.transforms import _default_transform
from pytensor.compile import SharedVariable
from pytensor.compile.ops import view_op
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.runtime import Floats


def default_transform(rv: TensorVariable) -> object:
    """The transform that PyMC gives a random variable unless it is told otherwise."""
    return _default_transform(rv.owner.op, rv)


def has_foreign_step(rv: TensorVariable) -> bool:
    """Whether a step method that another package has registered with PyMC suits a variable."""
    # Under PyMC 5, a package may put a longer list in the place of `pm.STEP_METHODS`.
    methods = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)
    foreign = (method for method in methods if not method.__module__.startswith("pymc."))
    return any(any(method._competence([rv], [True])) for method in foreign)


def drop_variables(model: pm.Model, random: Sequence[TensorVariable]) -> None:
    """Take variables out of a model, with the deterministics that follow from them."""
    derived = [v for v in model.deterministics if not set(random).isdisjoint(ancestors([v]))]
    for variable in dict.fromkeys([*random, *derived]):
        kinds = model.deterministics, model.free_RVs, model.observed_RVs
        next(kind for kind in kinds if variable in kind).remove(variable)
        del model.named_vars[variable.name]
        model.named_vars_to_dims.pop(variable.name, None)
    for rv in (variable for variable in random if variable in model.rvs_to_values):
        del model.values_to_rvs[model.rvs_to_values.pop(rv)], model.rvs_to_transforms[rv]
        model.rvs_to_initial_values.pop(rv, None)


def named_as(copy: pm.Model, model: pm.Model) -> pm.Model:
    """PyMC's copy of a model, changed so that each of its names has a variable of its own again.

    PyMC merges a Deterministic with any other name for the same expression. Such a copy cannot be
    copied again, and a `pm.Data` in it may have lost its name. The variable that the likelihood
    reads goes back to the original name, so that new data reach it, and each alias gets a view.
    """
    named = set()
    names = (name for name in model.named_vars if name in copy.named_vars)
    for name in sorted(names, key=lambda name: kind_of(model.named_vars[name]) == "ViewOp"):
        variable = copy.named_vars[name]
        if variable in named:
            view = copy.named_vars[name] = view_op(variable, name=name)
            copy.deterministics.remove(variable)
            copy.deterministics.append(view)
        else:
            variable.name = name
            named.add(variable)
    return copy


def anonymise(model: pm.Model) -> dict[str, str]:
    """Number a model's variables and drop its labels. Gives the new name of each old one."""
    model.deterministics.clear()
    variables = [*model.basic_RVs, *model.potentials, *model.data_vars]
    names = {v.name: f"v{number}" for number, v in enumerate(variables)}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        names[value.name] = names[rv.name] + value.name.removeprefix(rv.name)
        value.name = names[value.name]
    model.named_vars.clear()
    for variable in variables:
        variable.name = names[variable.name]
        model.named_vars[variable.name] = variable
    for number, length in enumerate(model.dim_lengths.values()):
        if isinstance(length, SharedVariable) and length not in variables:
            length.name = f"length{number}"
    model.named_vars_to_dims.clear()
    model.name = ""
    model._coords = {}
    model._dim_lengths = {}
    return names


def without_initvals(model: pm.Model) -> pm.Model:
    """A view of the model without its `initval`s, which shares its variables."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return view


def starting_at(compiled: CompiledPyMCModel, points: Floats) -> CompiledPyMCModel:
    """nutpie's compiled model, with each chain started at one of these unconstrained points."""
    return replace(compiled, initial_point_func=lambda seed: points[seed % len(points)].copy())


def make_symbols_unique() -> None:
    """Have numba number the functions that it compiles from a random start, and not from 1.

    A function's symbol is made of its name, its number and its arguments' types. So two models'
    cached code, from two processes, could have one symbol, and the first to be loaded would run
    for both. PyTensor 3 already numbers them at random.
    """
    if isinstance(FunctionIdentity._unique_ids, count):
        FunctionIdentity._unique_ids = count(uuid4().int)
