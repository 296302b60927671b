"""A problem's legal actions: listed, in ranges, or factored."""
