"""Graph search: one node for each state, value iteration, an open-loop sequence, and a race.

`growth` samples a model of the states near the root, and `solving` finds its best policy. An
optimiser then looks for the best open-loop sequence. The race judges each root action by play that
follows the one or the other. The graph's values would be maxima of noise. The race's are means.

Shapes: R probes, M columns, A actions, K walkers, H steps that are solved for.
"""
