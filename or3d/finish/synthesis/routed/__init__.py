"""Edits of a chip that is routed already, by its extracted wires. Each costs the routes of its nets."""
