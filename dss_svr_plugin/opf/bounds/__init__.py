"""Bounds beyond that of one solve of the relaxation.

Start at `tightening`, a branch and bound over the ranges that the envelopes rest on. Each of its nodes is
a `narrowed` relaxation, with the cuts of `disks`.
"""
