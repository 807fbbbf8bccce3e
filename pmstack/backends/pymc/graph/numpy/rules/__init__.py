"""Rules: for an op, a NumPy function that does its work for a whole block of draws.

A rule is chosen by the op's exact class, and only if it knows all of the op's properties. Any other
op is applied to one draw at a time by its own code. To add a rule, write one function under
`@rule` in the file of its kind; `reducing.cumulative` is a short example.
"""

from pmstack.backends.pymc.graph.numpy.rules import elementwise, linear_algebra, moving, reducing
from pmstack.backends.pymc.graph.numpy.rules.table import Call, Function, PassOn, function_for
