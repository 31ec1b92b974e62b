"""A run as a HELICS federate: `connection.py` speaks HELICS, and `topics.py` turns its values into drives."""

from .running import run_federate

__all__ = ["run_federate"]
