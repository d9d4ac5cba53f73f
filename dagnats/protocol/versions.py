"""Versions of the rules by which a log is folded, and of the store's format.

A run keeps the rules that its start names. A store moves to a format once every node knows it.
"""

from typing import Final

FIRST_RULES: Final = 1  # of a start that names none
CORRECTED_RULES: Final = 2

FIRST_FORMAT: Final = 1  # of a store or a process that names none
# The rules of a run that starts in each format. To add a format, add it here.
# A start that names rules before they exist fails its run. So the switch to a third format must record where
# the log then ends, and a start up to there that names its rules must go on failing.
RULES_BY_FORMAT: Final = {FIRST_FORMAT: FIRST_RULES, 2: CORRECTED_RULES}

LATEST_FORMAT: Final = max(RULES_BY_FORMAT)
LATEST_RULES: Final = RULES_BY_FORMAT[LATEST_FORMAT]
