"""Objects that hold a model as `.model` and its fit as `.idata`, as a ModelBuilder does."""

from inspect import getattr_static
from typing import Any

from pmstack.backends import knows_model
from pmstack.errors import InputError

_ABSENT = object()


def is_holder(given: object) -> bool:
    """A frame or a Dataset is none, though it answers to the names of its columns."""
    return getattr_static(given, "idata", _ABSENT) is not _ABSENT


def unwrapped(data: Any, model: Any) -> tuple[Any, Any]:
    """The `data` and `model` of a `Fit`, either of which may have been given as a holder."""
    if is_holder(data):
        kind = type(data).__name__
        if model is not None and model is not data:
            raise InputError(f"this {kind} holds its own model. Leave the other one out of Fit.")
        if data.idata is None:
            raise InputError(f"this {kind} has not been fitted. Call its fit method first.")
        data, model = data.idata, data
    if not is_holder(model) or knows_model(model):
        return data, model
    return data, getattr(model, "model", None)
