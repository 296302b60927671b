"""Optimisers of action sequences. They never see the problem, only what their candidates earn.

Each is a pytree with `init`, `ask` and `tell`, written for one lane.

Shapes: H steps, D entries of a code, S features of a state, T trajectories.
"""
