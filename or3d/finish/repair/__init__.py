"""Clock and repair the circuit on its dies. Start with `rounds.py`."""
