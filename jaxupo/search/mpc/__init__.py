"""Sampling model-predictive control: optimise an open-loop sequence, and race what it gave.

The race plays scenarios that no optimiser has seen, so a sequence is not chosen for their noise.
"""
