"""The search for RegControl and CapControl settings. Start with `tuning.py`.

`rounds.py` alternates between a search and a trial in OpenDSS:

1. `plan.py` and `settings.py` say what is tuned, and `stress.py` what it is held to beside the span.
2. `trial.py` runs settings in OpenDSS, keeps the `readings.py` of each step, and measures their slopes by
   each tap and capacitor. `judging.py` says which of two such runs is better.
3. `steering.py` makes a linear `model.py` about the last run, on which `logic.py` moves the controls.
4. `search.py` runs CMA-ES on it, over some `periods.py`. `space.py` starts it from a fit to the schedule.
"""
