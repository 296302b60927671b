"""Everything that knows about lanes, jaxprs, XLA or the platform."""
