"""Graph search: one node for each state, Bellman backups, a best sequence, and a race at the root.

`growth` samples a model of the states near the root, and `solving` finds its best policy. `sequences`
looks for the best fixed sequence of actions, which serves where states never recur. `race` then
judges each root action by play that follows the one or the other, or by random play while both are
poor. The graph's values alone would be maxima of noise. The race's are means.

Unlike the rest of `search`, this code is for one lane. It is vectorised over workers instead.

Shapes: R rows, A actions, K walkers, H steps that are solved for.
"""
