"""The static IR drop of one die or of a stack. Start with `budget.py`."""
