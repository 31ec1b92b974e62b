"""What the product raises and warns with."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the remedy."""


class StudyWarning(UserWarning):
    """Something was approximated, filled in or left out, and the study went on."""


class Unrepresentable(Exception):
    """The optimisation model cannot describe the named part of the feeder."""

    @property
    def notice(self) -> str:
        return f"The OPF cannot represent {self}. Taps come from repair in OpenDSS alone, and have no bound."


def warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=2)


def some(names: Iterable[str], most: int = 5) -> str:
    """Names for a message: "a, b, c and 7 more"."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
