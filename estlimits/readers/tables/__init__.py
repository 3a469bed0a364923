"""The table that every format gives, and what the formats share."""
