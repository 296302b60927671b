"""Each kind of action as a search handles it: listed, in a box, or factored."""
