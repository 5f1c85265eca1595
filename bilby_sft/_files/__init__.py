"""Files: the text tables that users bring, and our own stored data."""
