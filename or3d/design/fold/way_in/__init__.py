"""How signals and supplies get into a stack: past a smaller top die, and through a pad ring."""
