"""One command from its files to its files."""
