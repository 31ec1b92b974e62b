"""The OPF problems of the paper, stated on a reduced network.

Start at `mbopf`, which lists the constraint families: `flows`, `devices` and `regulators`, over the
variables of `lifted` and the voltage ranges of `ranges`. `wye_only` has the two earlier relaxations, and
`bopf` the nonconvex problem. Docstrings cite equations by their labels in the paper's LaTeX source.
"""
