"""Parametrised conic programs. Nothing here knows of feeders.

`program` collects rows made of `affine` expressions, and `standard_form` lays them out for a solver.
`solvers` runs one of the backends, and `certificates` turns its dual solution into a true lower bound.
"""
