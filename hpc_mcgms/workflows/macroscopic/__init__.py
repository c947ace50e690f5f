"""A two-phase flood on the coarse grid alone, with a closure."""
