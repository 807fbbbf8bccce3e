"""A weighting method as JSON. No code is ever stored or run."""

import json
from dataclasses import fields, is_dataclass

import numpy as np

from pmstack import methods
from pmstack.methods import Method
from pmstack.methods.interface import Unsaved


def to_json(method: Method) -> str:
    name = type(method).__name__
    if getattr(methods, name, None) is type(method) and is_dataclass(method):
        options = {field.name: getattr(method, field.name) for field in fields(method)}
        try:
            return json.dumps({"class": name, "options": options}, default=_number)
        except TypeError:
            pass
    return json.dumps({"class": None})


def from_json(text: str, name: str) -> Method:
    described = json.loads(text)
    if described["class"] not in methods.__all__:
        return Unsaved(name)
    method: Method = getattr(methods, described["class"])(**described["options"])
    return method


def _number(value: object) -> object:
    if not isinstance(value, np.generic):
        raise TypeError(type(value))
    return value.item()
