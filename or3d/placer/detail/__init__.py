"""Detailed placement across both dies: simulated annealing in which every state is legal, HBTs included."""
