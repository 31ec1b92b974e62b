"""Plain data and arithmetic, with no I/O.

A `Feeder` is the circuit as read, and its `Topology` what follows from the wiring. `rules.resolve` turns the
user's rules into a `ControlScope`: what may move, the `limits` and the `objective`. Repair steers by
`sensitivity`, on the one `linear_flow`. The OPF works on the smaller network of `reduced`.
"""
