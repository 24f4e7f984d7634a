"""or3d: a two-die, face-to-face 3D-IC placer for OpenROAD."""
