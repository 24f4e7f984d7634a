"""`or3d sweep`: many trials of one design."""
