"""What a run shows people: the HTML page and plots."""
