"""What the user states: domain, problem and goal."""
