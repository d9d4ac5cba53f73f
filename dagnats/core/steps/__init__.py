"""How each type of step starts, ends and is stopped."""
