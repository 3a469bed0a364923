"""Campaigns at a few fixed amplitudes, filled in between them by the quantile method."""
