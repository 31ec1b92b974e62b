"""Plain data and arithmetic, with no I/O."""
