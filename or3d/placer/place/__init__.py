"""Global placement: Nesterov's method, density fields, the flat placement and the co-placement."""
