"""Hosting capacity: the largest PV plant that a bus takes over a scenario's whole span."""
