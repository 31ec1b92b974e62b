"""Hosting capacity: the largest PV plant that a bus takes over a scenario's whole span.

Start with `capacity.py`, which surveys the feeder and hands out the buses. `search.py` sizes one bus's plant.
"""
