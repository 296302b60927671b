"""What all searches share: the model, playing it, valuing leaves, the budget and the memory.

Each works on L independent searches at once, called lanes. The lane is the last axis of every array
of a `Task`, so that XLA's inner loops run across lanes and vectorise. `compiler.lanes` turns the
caller's `vmap`s into that axis. A lane's result never depends on the lanes beside it.

Shapes: L lanes, A actions, N iterations, H steps of look-ahead, D recorded depths, T trajectories.
"""
