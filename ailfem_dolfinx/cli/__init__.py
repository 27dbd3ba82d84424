"""The ailfem command and its problem files."""
