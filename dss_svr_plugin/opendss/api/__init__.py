"""Calls on the engine that know nothing of a study: properties, taps, contacts, storage and one power flow.

Start at `engine`, and then at `solving`. Only `bulk` reaches under OpenDSSDirect.py.
"""
