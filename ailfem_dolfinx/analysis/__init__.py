"""What can be asked of a discrete solution."""
