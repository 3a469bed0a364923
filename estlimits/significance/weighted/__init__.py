"""The weighted stacking test, which adds up a score for each event."""
