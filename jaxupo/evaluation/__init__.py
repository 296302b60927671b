"""Playing whole episodes on all local devices."""
