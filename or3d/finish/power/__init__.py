"""Each die's power grid, and the supply HBTs that feed the top die."""
