"""The 15 domains of the AUPO paper, one module each. Build them with `jaxupo.make`."""
