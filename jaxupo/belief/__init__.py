"""Hidden state: what is seen of it, beliefs about it, and problems as their players see them."""
