"""Hosting capacity: the largest PV plant or load that a bus takes, over a whole span and at each step.

Start with `capacity.py`, which surveys the feeder and hands out the buses. `search.py` finds one bus's firm
size, and `by_step.py` its series.
"""
