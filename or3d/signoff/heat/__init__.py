"""The steady-state temperature of a stack or of one die, from the power of its cells."""
