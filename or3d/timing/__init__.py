"""Timing-driven placement: OpenSTA as the reference, a fast timer between its passes, and weights from that."""
