"""From a `Recording`, which is the keys that name a series in a file, to one value for each step.

It takes four calls, and none knows what the values will drive: `ProfileFiles.open` in `files.py`,
`Selector.select` in `selection.py`, `read_series` in `reading.py`, and `align` in `align.py`.
"""
