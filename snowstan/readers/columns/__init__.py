"""What a table's columns hold, and in which units."""
