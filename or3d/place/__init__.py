"""Global placement: flat, macros, and the three-layer co-placement."""
