"""Optimisers of action sequences, which need no state to recur.

Each is a pytree with `init`, `ask` and `tell`, written for one lane. `optimising` runs any of them.
"""
