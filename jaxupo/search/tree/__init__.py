"""UCT with sampled successors, on fixed-size arrays. A tree has room for M nodes."""
