"""Finds the items of a JSON array that comes a chunk at a time. The JSON must be valid."""

import re

_STRING_BODY = rb'(?:[^"\\]++|\\.)*+'
_IN_STRING = re.compile(_STRING_BODY, re.DOTALL).match
_IN_ITEM = re.compile(rb'(?:[^"\[\]{}]++|"%b")*+' % _STRING_BODY, re.DOTALL).match
_IN_ARRAY = re.compile(rb'(?:[^"\[\]{},]++|"%b")*+' % _STRING_BODY, re.DOTALL).match
_SPACE = b" \t\r\n"


class ArrayScan:
    """Give it only what begins with `[`, white space aside."""

    def __init__(self) -> None:
        self.offsets: list[int] = []
        self.sizes: list[int] = []
        self._depth = self._base = 0
        self._in_string = self._is_escaped = False
        self._start: int | None = None  # of the item that is open
        self._end = 0  # of the last byte so far that is no white space

    @property
    def is_open(self) -> bool:
        return self._depth != 0

    def feed(self, chunk: bytes) -> None:
        at = begun = 0
        if self._is_escaped and chunk:
            at, self._is_escaped = 1, False
        while at < len(chunk):
            match = (_IN_STRING if self._in_string else _IN_ITEM if self._depth > 1 else _IN_ARRAY)(chunk, at)
            assert match is not None
            at = match.end()
            byte = chunk[at : at + 1]
            if byte == b'"':
                self._in_string = not self._in_string
            elif byte == b"\\":  # the last of the chunk
                self._is_escaped = True
            elif byte in (b"[", b"{"):
                self._depth += 1
                begun = at + 1 if self._depth == 1 else begun
            elif byte and self._depth > 1:
                self._depth -= 1
            elif byte:
                self._extend(chunk, begun, at)
                self._close_item()
                self._depth -= byte != b","
                begun = at + 1
            at += 1
        if self._depth:
            self._extend(chunk, begun, len(chunk))
        self._base += len(chunk)

    def _extend(self, chunk: bytes, start: int, end: int) -> None:
        text = chunk[start:end].rstrip(_SPACE)
        if text:
            self._end = self._base + start + len(text)
            if self._start is None:
                self._start = self._end - len(text.lstrip(_SPACE))

    def _close_item(self) -> None:
        if self._start is not None:
            self.offsets.append(self._start)
            self.sizes.append(self._end - self._start)
            self._start = None
