"""A problem's files to a syntax tree."""
