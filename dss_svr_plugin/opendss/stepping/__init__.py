"""Circuits that a study steps through, trying set-points in each step before it commits one.

Start at `live_circuit`. `engines` chooses where the trials run, which may be a `twin` of the circuit.
"""
