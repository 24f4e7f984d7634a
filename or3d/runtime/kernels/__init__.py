"""What compiled code shares: the threads, SIMD lanes, and a net's boxes as one vector."""
