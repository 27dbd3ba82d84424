"""A seeded campaign of problems with exact solutions, in search of false verdicts."""
