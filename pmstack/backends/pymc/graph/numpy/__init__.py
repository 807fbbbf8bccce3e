"""The fast path: a graph run through NumPy on many draws at once, with nothing compiled.

Only `graph.evaluator` uses it, and audits it first.
"""
