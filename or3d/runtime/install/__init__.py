"""What `or3d setup` does: it installs the PyPI wheel of OpenROAD, and writes its launcher."""
