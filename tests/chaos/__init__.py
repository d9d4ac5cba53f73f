"""`make chaos`: a real cluster under load and random faults, and then a check of all that it stored."""
