"""Graph search: one node for each state, Bellman backups, and a race of the root's actions.

`growth` samples a model of the states near the root, and `solving` finds its best policy. `race`
then judges each root action by play that follows that policy wherever the graph has the state.
The graph's values alone would be maxima of noise where states never recur. The race's are means.

Unlike the rest of `search`, this code is for one lane. It is vectorised over W workers instead.

Shapes: R rows, A actions, W workers, K = W // A walkers, H steps that are solved for.
"""
