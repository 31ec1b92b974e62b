"""The search for RegControl and CapControl settings.

Start with `tuning.py`. `rounds.py` alternates between a search on a linear model and a trial in OpenDSS.
"""
