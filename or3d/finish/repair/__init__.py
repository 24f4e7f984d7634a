"""OpenROAD's optimiser: it clocks and repairs a chip, and moves cells only to make room. Start with `resizer.py`."""
