"""Versions of the rules by which a log is folded. A run keeps the one that its start names."""

from typing import Final

FIRST_RULES: Final = 1  # of a start that names none
CORRECTED_RULES: Final = 2
LATEST_RULES: Final = CORRECTED_RULES
