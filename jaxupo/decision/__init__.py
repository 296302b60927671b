"""Decision rules: pure functions of root statistics, which may come from any search.

Shapes: A actions, N trajectories, D recorded depths. A statistic has D + 1 columns: the reward at
each depth, then the return. Behind the public functions every array has a last axis of L lanes, as
`compiler.lanes` explains, and an option's has 1 where the lanes share it.
"""
