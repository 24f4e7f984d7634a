"""The macro floorplan: a search over starts, annealing and packing."""
