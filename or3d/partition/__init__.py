"""Tier assignment: the differentiable partitioner and the min-cut baselines."""
