"""The scheduler, which joins the OPF to OpenDSS.

Start with `controller.py`, which is one step from top to bottom. `policy.py` chooses its set-points: from the
plan (`planner.py`) or by local search (`repair/`), and then by what the past has shown (`hindsight.py`).
`wear.py` prices and caps the operations, and `opf_session.py` decides when the SDP is solved.
"""
