"""What a die needs to be routed: HBT landings and sites, the power grid, and macro pins on tracks."""
