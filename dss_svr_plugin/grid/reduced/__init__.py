"""The reduced network that every OPF method is built on. Start at `reduction.build_network`."""
