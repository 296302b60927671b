"""Sampling model-predictive control: optimise plans, and race them.

The race plays scenarios that no optimiser has seen, so a sequence is not chosen for their noise.
"""
