"""The result folder: its record, and how it is replaced in one step."""
