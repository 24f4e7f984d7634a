"""The differentiable terms: one a file, each a formula, a torch form and a fused kernel."""
