"""Problems from other libraries as domains. Each module imports its extra only when used."""
