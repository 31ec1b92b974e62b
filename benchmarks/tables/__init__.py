"""Each function marked `@table` is a table of measure.py."""
