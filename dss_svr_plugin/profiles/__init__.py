"""Users' time series, read from their files and aligned to the study's clock.

Start at `load_profiles` in `loading.py`, which serves a scenario's profiles and measurements. A file passes
through `formats`, `downloads`, `tables`, `timestamps` and `series`, and all of them build on `cells`.
"""

from .cells.numbers import ALL_STEPS
from .loading import Drive, Profiles, load_profiles
from .measured import Measured
from .timestamps.clock import Clock

__all__ = ["ALL_STEPS", "Clock", "Drive", "Measured", "Profiles", "load_profiles"]
