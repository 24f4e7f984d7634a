"""What folding needs where the dies are of two technologies."""
