"""The two-die placer. `flow.py` lists its stages in order."""
