"""Set a circuit to the conditions of a step, and to the scheduler's set-points.

`driver` applies the profiles and LoadShapes. `handover` takes over the controls, and dispatches the DG.
"""
