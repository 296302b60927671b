"""UCT with sampled successors, on fixed-size arrays.

Everything here works on L independent searches at once, called lanes. The lane is the last axis of
every small array, so that XLA's inner loops run across lanes and vectorise. `compiler.lanes` turns
the caller's `vmap`s into that axis. A lane's result never depends on the lanes beside it.

Shapes: L lanes, A actions, N iterations, M = N + 1 nodes, H steps of look-ahead, D recorded depths.
"""
