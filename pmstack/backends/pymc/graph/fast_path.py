"""`FastPath`: a graph made ready for NumPy, at its present data and the shapes of its inputs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pmstack.backends.pymc.graph.audit import Auditor
from pmstack.backends.pymc.graph.numpy.by_rows import ByRows, by_rows, with_few_rows
from pmstack.backends.pymc.graph.numpy.interpreter import Interpreter, example_of
from pmstack.backends.pymc.graph.own_code import OwnOps
from pmstack.backends.pymc.graph.rewrites import Forms
from pmstack.runtime import Array


class FastPath:
    """The interpreters of one graph, and their auditor. `point` is any one draw of the inputs."""

    def __init__(self, forms: Forms, point: Sequence[Array], ops: OwnOps) -> None:
        self._forms, self._input_shapes = forms, [np.shape(values) for values in point]
        shared = (v for v in graph_inputs(forms.own) if isinstance(v, SharedVariable))
        self._data = {variable: variable.get_value(borrow=True) for variable in shared}
        self._example = example_of(forms.inputs, forms.fast + forms.unchecked, point, ops)
        self.shapes = [np.shape(self._example[output]) for output in forms.unchecked]
        self.auditor = Auditor(forms, self._example)
        self._by_width: dict[int, ByRows] = {}

    def serves(self, point: Sequence[Array]) -> bool:
        """Whether the data, which it has folded in as constants, have not been set anew since."""
        same_data = all(v.get_value(borrow=True) is values for v, values in self._data.items())
        return same_data and [np.shape(values) for values in point] == self._input_shapes

    @cached_property
    def whole(self) -> Interpreter:
        """It gives all the outputs, and then whether every parameter check holds."""
        return Interpreter(self._forms.inputs, self._forms.fast, self._example)

    @cached_property
    def checks(self) -> Interpreter:
        """It gives only whether every parameter check holds."""
        return Interpreter(self._forms.inputs, self._forms.fast[-1:], self._example)

    @cached_property
    def by_rows(self) -> ByRows | None:
        """It gives some elements of a lone output that is a vector, and makes no check."""
        if [len(shape) for shape in self.shapes] != [1] or self.whole.loops:
            return None
        (terms,) = self._forms.unchecked
        return by_rows(self._forms.inputs, terms, self._example, self.whole.work)

    def with_few_rows(self, width: int) -> ByRows | None:
        """It gives `width` rows of the first output and all others, if that halves the work."""
        if len(self.shapes[0]) != 1 or self.shapes[0][0] < 2 * width or self.whole.loops:
            return None
        if width not in self._by_width:
            forms = self._forms
            self._by_width[width] = with_few_rows(
                forms.inputs, forms.fast[:-1], self._example, width
            )
        return self._by_width[width] if 2 * self._by_width[width].work < self.whole.work else None
