"""What the host provides: its clock, its devices, JAX's configuration and the cache."""
