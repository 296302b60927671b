"""Optimisers of open-loop action sequences."""
