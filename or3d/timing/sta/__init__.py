"""OpenSTA. `opensta.py` owns it, and the other files ask it questions. All of this runs in child processes."""
