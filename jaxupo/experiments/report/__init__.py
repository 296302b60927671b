"""The paper's tables and figures from a sweep's folder."""
