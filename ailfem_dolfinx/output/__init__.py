"""Tables, files, plots and pictures."""
