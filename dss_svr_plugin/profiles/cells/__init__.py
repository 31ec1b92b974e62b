"""The text of cells, before anything is known of the table that they form.

Start at `sheet.py`, which holds a file's cells. `numbers.py`, `dates.py` and `headings.py` read what one
cell says, however it is spelled.
"""
