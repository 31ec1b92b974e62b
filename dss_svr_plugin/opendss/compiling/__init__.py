"""Compile a user's OpenDSS files, wherever they were written, without writing or moving anything.

Start at `loading.open_feeder`; `script` runs the commands one at a time.
"""
