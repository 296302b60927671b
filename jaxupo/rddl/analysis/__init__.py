"""What ground terms say about actions before any state is known."""
