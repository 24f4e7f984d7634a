"""When each register is to get its clock, and the trees that bring it then."""
