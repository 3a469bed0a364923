"""`estlimits inspect`: what a file holds, and the config that reads it."""
