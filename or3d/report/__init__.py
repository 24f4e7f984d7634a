"""What a run tells people: metrics, plots and the HTML page."""
