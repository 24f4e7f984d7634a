"""The fast timer, which works on flat arrays and is calibrated against OpenSTA. Start with `timer.py`."""
