"""Check a result from its files alone."""
