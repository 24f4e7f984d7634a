"""Tier assignment: the differentiable partitioner, FM and the min-cut baselines."""
