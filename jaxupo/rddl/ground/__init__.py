"""A syntax tree to ground terms, and those terms as JAX operations."""
