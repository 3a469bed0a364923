"""Tables in, a background or a zero-lag out."""
