"""From a file's bytes to sheets of cells: delimited text, xlsx, Parquet and archives of those.

Start at `read_sheets` in `opening.py`, which tells the format from the content.
"""
