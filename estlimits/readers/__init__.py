"""Files in, measurements out."""
