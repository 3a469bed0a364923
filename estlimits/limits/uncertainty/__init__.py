"""How far a limit can be trusted."""
