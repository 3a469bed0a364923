"""Text as people save it: its encoding, its layout and its numbers."""
