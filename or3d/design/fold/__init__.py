"""From one die to two, and from a placement to each die's layout. Plain values only: no OpenROAD."""
