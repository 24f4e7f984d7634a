"""From a global placement to a legal one: rows, tall cells and HBT sites."""
