"""jaxupo's speed beside its peers. Run `python -m scripts.benchmark --help` from a clone."""
