"""Running workflow functions: their context, their replay, and the writing of their steps to the log."""
