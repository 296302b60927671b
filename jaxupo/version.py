"""The release, for the package's metadata and for stored results."""

VERSION = "0.2.0"
