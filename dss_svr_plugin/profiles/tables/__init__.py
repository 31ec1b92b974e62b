"""From a sheet to a table of named columns, with one reading of each in a row.

Start at `find_table` in `header.py`; `table.py` has its result. The other modules handle a row for each
day, a column of times for each series, and quality flags.
"""
