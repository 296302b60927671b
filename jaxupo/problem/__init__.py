"""What a model's author touches: domains, random draws, bit sets, and the checks on a model."""
