"""One decision, laid out for people as text, a picture or a graph.

Shapes: A actions, D recorded depths. A statistic has D + 1 columns: the reward at each depth, then
the return.
"""
