"""The user's design: `opendb` reads and writes it, and `fold` turns its one die into two."""
