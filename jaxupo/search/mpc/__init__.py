"""Sampling model-predictive control: optimise sequences, and race them.

The race plays scenarios that no optimiser has seen, so a sequence is not chosen for their noise.
"""
