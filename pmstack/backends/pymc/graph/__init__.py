"""Evaluating, walking and rewriting PyTensor graphs. Nothing here knows what a model is.

`Graph` is the one door to the values of a graph at many draws, and `Drawer` draws from a random
one. `walk` is the one way to go through a graph node by node.
"""

from pmstack.backends.pymc.graph.drawer import Drawer, drawing
from pmstack.backends.pymc.graph.evaluator import Evaluator, Graph
from pmstack.backends.pymc.graph.guards import building, falling_back, log_fallback, quiet
from pmstack.backends.pymc.graph.own_code import GraphValues, PerDraw, constant_value
from pmstack.backends.pymc.graph.tensors import as_tensor
