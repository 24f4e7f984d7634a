"""The problem and its solution as flat arrays, with their metrics and the legality check."""
