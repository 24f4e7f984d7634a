"""What finishing needs besides the dies. All of it is checked before any work."""
