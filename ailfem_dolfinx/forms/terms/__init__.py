"""The terms that an equation is the sum of, one kind in each file."""
