"""Playing whole episodes, sweeping over settings, and reporting on the results."""
