"""Whether this machine's accelerator plans correctly, and how fast."""
