"""How many places in a pattern a match may be at, at once: the most work that one character costs."""

import re
from collections import Counter
from typing import NamedTuple

_MANY = 1 << 40
_TOKEN = re.compile(
    r"""(?P<open>\((?:\?(?:<?[=!]|P?<\w+>|[a-zA-Z-]*:|>))?)
    | (?P<repeat>(?:[*+?]|\{\s*+(?P<least>\d{0,12})\s*+(?P<comma>,?)\s*+(?P<most>\d{0,12})\s*+\})\??)
    | \[(?:\\.|[^\\\]\[])*+\] | \\[pPux]\{[\w=]*\} | \\u\w{4} | \\x\w\w | \\[cpP]\w | \\?.""",
    re.VERBOSE | re.DOTALL,
)
_LITERAL = re.compile(r"\\[^\w<>]|\\[nrt]|[^\\\[.^$]")
_PLAIN_CLASS = re.compile(r"\\[dw]|\[(?:\\[dw.+/-]|(?!&&|--|~~|\|\|)[^\\])+\]")
_FLAGS = re.compile(r"\(\?[a-zA-Z-]+[:)]")
_ESCAPED = {r"\n": "\n", r"\r": "\r", r"\t": "\t"}


class _Part(NamedTuple):
    size: int = 1  # places at once, if it is entered at every character
    width: int = 1  # places at once, if it is entered once
    ends: int = 1  # where it may end, if it is entered once
    may_be_empty: bool = False
    anchored: bool = False
    first: str = ""  # the character that it must start with
    atom: str = ""  # its text, if it is one character or class, repeated or not


def pattern_width(pattern: str, length: int = _MANY) -> int:
    """An estimate from above, for texts of at most `length` characters."""
    plain = not _FLAGS.search(pattern)  # flags change what `^` and a letter match
    groups: list[tuple[str, list[list[_Part]]]] = [("", [[]])]

    def close() -> None:
        opening, branches = groups.pop()
        part = _either(list(map(_sequence, branches)))
        if opening.endswith(("=", "!")):
            part = _Part(part.size, part.width, may_be_empty=True)
        groups[-1][1][-1].append(part)

    for token in _TOKEN.finditer(pattern):
        text, parts = token[0], groups[-1][1][-1]
        if token["open"]:
            groups.append((text, [[]]))
        elif text == ")" and len(groups) > 1:
            close()
        elif text == "|":
            groups[-1][1].append([])
        elif token["repeat"] and parts:
            parts[-1] = _repeated(parts[-1], *_counts(token), length)
        elif text in ("^", "$", r"\b", r"\B"):
            parts.append(_Part(may_be_empty=True, anchored=plain and text == "^"))
        else:
            first = _ESCAPED.get(text, text[-1]) if plain and _LITERAL.fullmatch(text) else ""
            parts.append(_Part(first=first, atom=text))
    while len(groups) > 1:
        close()
    whole = _either(list(map(_sequence, groups[0][1])))
    return whole.width if whole.anchored else whole.size


def _counts(token: re.Match[str]) -> tuple[int, int]:
    if token["least"] is None:
        return {"*": (0, _MANY), "+": (1, _MANY), "?": (0, 1)}[token[0][0]]
    least = int(token["least"] or 0)
    return least, max(least, int(token["most"] or _MANY)) if token["comma"] else least


def _repeated(part: _Part, least: int, most: int, length: int) -> _Part:
    copies = max(1, least if most == _MANY else most)
    size = min(_MANY, part.size * (copies if part.may_be_empty else min(copies, length)))
    if most <= 1:
        width, ends = part.width, part.ends + most - least
    elif part.ends == 1 and not part.may_be_empty:
        width, ends = part.width, most - least + 1
    else:
        width, ends = size, _MANY
    atom = part.atom if part.ends == 1 else ""
    return _Part(size, width, ends, part.may_be_empty or not least, False, part.first if least else "", atom)


def _sequence(parts: list[_Part]) -> _Part:
    if not parts:
        return _Part(may_be_empty=True)
    size, width, ends, word = 0, 0, 1, ""
    for part, following in zip(parts, [*parts[1:], _Part()], strict=True):
        is_letter = part.first and part.atom and part.size == part.ends == 1
        # Two matches are inside a word at once only where its first letter comes again.
        own = 0 if is_letter and word and part.first != word else part.size
        word = (word or part.first) if is_letter else ""
        size += own
        width = max(width, part.width) if ends == 1 else width + min(own, ends * part.width)
        if part.ends > 1 and not _excludes(part.atom, following.first):
            ends = min(_MANY, ends * part.ends)
    empty = all(part.may_be_empty for part in parts)
    return _Part(size, width, ends, empty, parts[0].anchored, parts[0].first)


def _excludes(atom: str, character: str) -> bool:
    """Whether a repeat of the atom must end at the character; false if it is hard to tell."""
    if not (character and character.isascii() and _PLAIN_CLASS.fullmatch(atom)):
        return False
    try:
        return not re.fullmatch(atom, character)
    except re.error:
        return False


def _either(branches: list[_Part]) -> _Part:
    def together(counts: list[int]) -> int:
        """Branches that start with different characters exclude each other."""
        by_first: Counter[str] = Counter()
        for branch, count in zip(branches, counts, strict=True):
            by_first[branch.first] += count
        return by_first.pop("", 0) + max(by_first.values(), default=0)

    return _Part(
        sum(branch.size for branch in branches),
        together([branch.width for branch in branches]),
        together([branch.ends for branch in branches]),
        any(branch.may_be_empty for branch in branches),
        all(branch.anchored for branch in branches),
        branches[0].first if len(branches) == 1 else "",
    )
