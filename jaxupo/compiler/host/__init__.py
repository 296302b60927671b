"""What the host provides: its clock, its devices and JAX's configuration."""
