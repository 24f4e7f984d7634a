"""Whole jobs, from the user's files to checked files, and sweeps of many."""
