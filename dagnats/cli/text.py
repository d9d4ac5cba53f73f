"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    """One line, with control characters spelled out so that none can act on the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
