"""UCT with sampled successors, on fixed-size arrays."""
