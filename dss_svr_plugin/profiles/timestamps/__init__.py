"""From a table's columns of times to the intervals that its rows cover, and the study's clock.

`read_stamps` in `time_columns.py` reads the times as they are written. `placement.py` then settles their
spacing, zone and year, and gives the `Intervals` of `intervals.py`. `clock.py` makes the study's steps.
"""
