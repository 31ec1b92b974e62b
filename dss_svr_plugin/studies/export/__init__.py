"""A run, written out for plain OpenDSS and as a switching list. Start with `exporting.py`."""
