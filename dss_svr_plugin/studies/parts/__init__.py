"""One long run on many cores: `plan.py` cuts the span, `job.py` runs a part, and `seams.py` joins two."""

from .running import run_in_parts

__all__ = ["run_in_parts"]
