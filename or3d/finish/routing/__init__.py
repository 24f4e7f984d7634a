"""Route each die, fill its rows, and change it once it is routed."""
