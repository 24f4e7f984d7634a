"""What a stage of the flow runs in: its effort, its random numbers and the journal."""
