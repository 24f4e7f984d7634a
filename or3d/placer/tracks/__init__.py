"""The wires' use of each die's tracks: one picture of it, and the steps that even it out."""
