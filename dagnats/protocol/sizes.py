"""Numbers of bytes as people write them. Each function raises ValueError with the problem."""

import re

_SIZE = re.compile(r"([0-9]{1,19}) ?(?:([kmgt])(i?))?b?")


def parse_size(text: str) -> int:
    found = _SIZE.fullmatch(text.lower())
    if not found or not int(found[1]):
        raise ValueError(f"{text[:40]!r} is not a size such as 500MB or 10GiB")
    number, prefix, binary = found.groups()
    return int(int(number) * (1024 if binary else 1000) ** (" kmgt".index(prefix or " ")))


def parse_budget(text: str) -> int:
    if not 64 << 20 <= (size := parse_size(text)) <= 1 << 50:
        raise ValueError(f"{text[:40]!r} is not a size from 64MiB to 1024TiB")
    return size
