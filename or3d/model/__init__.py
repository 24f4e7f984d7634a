"""The problem and its solution as flat arrays: lengths, free room, the objective and the legality check."""
