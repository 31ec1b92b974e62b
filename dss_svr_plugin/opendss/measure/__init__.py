"""Read a solved circuit: the whole operating point, one meter, the protection, or the effect of a trip.

Start at `readback`.
"""
