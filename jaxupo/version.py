"""The release, for the package's metadata and for stored results."""

import time

VERSION = "0.4.0"
IMPORTED_AT = time.time()  # a file that changes after this may differ from the code that runs
