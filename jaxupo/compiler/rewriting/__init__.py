"""Rewriting a model's jaxpr into forms that compile to faster code and mean the same."""
