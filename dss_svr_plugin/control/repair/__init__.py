"""Repair: move the controls by a linear model, and believe only what OpenDSS then shows.

Start with `search.py`, the local search, and `merit.py`, which is what it minimises. `best_move.py` picks a
solver for each move, and `concession.py` decides what to give up where the limits cannot all be held.
"""
