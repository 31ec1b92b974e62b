"""Everything that touches OpenDSS. No other package imports opendssdirect.

`compiling` loads a feeder, `extract` reads its data, `actuate` sets it and `measure` reads a solution.
`stepping` joins them into a circuit that a controller can step: start at `stepping.live_circuit`.
All of them call the engine through `api`.
"""
