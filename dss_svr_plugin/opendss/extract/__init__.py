"""Read a compiled circuit's data: its network, controls, geometry and loads, and what is wrong with them.

Start at `feeder.read_feeder`, which gives the `Feeder` that the models are built on.
"""
