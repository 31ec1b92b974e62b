"""The optimal power flow, which proposes taps and gives a lower bound on the objective.

`formulation` states the problems, `conic` stores and solves a semidefinite one, and `bounds` raises its
bound. Start at `methods`, which builds the model for a `control.method`, and then at `formulation.mbopf`.
"""
