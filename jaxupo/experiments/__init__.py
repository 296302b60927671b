"""Sweeping over settings, and reporting on the results."""
