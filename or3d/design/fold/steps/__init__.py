"""The steps of a fold: the choices that are made once, the frames, each die's plan, and their order."""
