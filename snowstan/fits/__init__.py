"""A fit: its labelled draws, their diagnostics, and its file."""
