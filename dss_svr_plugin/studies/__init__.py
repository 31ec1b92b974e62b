"""Whole jobs: a run, a batch of runs, a replay, a hosting map, a tuning and an export.

Start with `study.py`, which opens a scenario for all of them, and `timeseries.py`, which runs and logs it.
`pool.py` runs jobs side by side.
"""
