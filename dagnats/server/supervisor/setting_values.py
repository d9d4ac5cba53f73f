"""Reading the text of a setting. Each function raises ValueError with the problem."""

import ipaddress
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from dagnats.protocol.sizes import parse_budget, parse_size
from dagnats.protocol.times import MILLISECOND, SECOND, format_duration, parse_duration

ROLES = ("orchestrator", "timer", "bridge")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", text) or not least <= int(text) <= most:
            raise ValueError(f"{text[:40]!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def one_of(*words: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"{text[:40]!r} is not one of {', '.join(words)}")
        return text.lower()

    return parse


port = whole_number(1, 65535)
size = parse_size
budget = parse_budget


def host(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.:%-]{1,253}", name := text.strip("[]")):
        raise ValueError(f"{text[:40]!r} is not a host name or an IP address")
    return name


def address(text: str) -> Address:
    name, colon, number = text.rpartition(":")
    if not colon or "/" in text:
        raise ValueError(f"{text[:40]!r} is not a host and port such as 127.0.0.1:8080")
    return Address(host(name or "0.0.0.0"), port(number))


def path(text: str) -> Path:
    try:
        return Path(text).expanduser().absolute()
    except RuntimeError:
        raise ValueError(f"{text[:40]!r} starts with an unknown home folder") from None


def fsync(text: str) -> str:
    if text.lower() == "always":
        return "always"
    try:
        if (interval := parse_duration(text)) >= MILLISECOND:
            return format_duration(interval)
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is neither always nor a duration of 1ms or more, such as 1s")


def sync_ns(fsync: str) -> int:
    return 0 if fsync == "always" else parse_duration(fsync)


def count_or_off(text: str) -> str:
    if text.lower() in ("off", "false"):
        return "off"
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError(f"{text[:40]!r} is neither off nor a whole number, such as 20000")
    return str(int(text))


def age(text: str) -> str:
    if text.lower() in ("0", "off", "disabled"):
        return "off"
    if (span := parse_duration(text)) < SECOND:
        raise ValueError(f"{text[:40]!r} is neither off nor a duration of 1s or more, such as 30d")
    return format_duration(span)


def delay(text: str) -> str:
    """Unlike an age, it may be 0."""
    return "off" if text.lower() in ("off", "false") else format_duration(parse_duration(text))


def nanoseconds(age: str) -> int:
    """Of what `age` or `delay` gave; 0 for off."""
    return 0 if age == "off" else parse_duration(age)


def roles(text: str) -> tuple[str, ...]:
    chosen = {one_of(*ROLES)(word.strip()) for word in text.split(",")}
    return tuple(role for role in ROLES if role in chosen)


def share(text: str) -> str:
    if text.lower() in ("off", "false"):  # YAML may have read the words as booleans
        return "off"
    if text.lower() in ("on", "true"):
        return "on"
    if not re.fullmatch(r"[01](\.[0-9]{1,9})?", text) or float(text) > 1:
        raise ValueError(f"{text[:40]!r} is not off, on or a share from 0 to 1, such as 0.05")
    return text


def fraction(share: str) -> float | None:
    """Of what `share` gave; None for off."""
    return None if share == "off" else 1.0 if share == "on" else float(share)


def http_url(text: str) -> str:
    if (
        not re.fullmatch(r"https?://[A-Za-z0-9_.:\[\]-]+(/[A-Za-z0-9_./%~-]*)?", text)
        or not urlsplit(text).hostname
        or urlsplit(text).port == 0
    ):
        raise ValueError("expected a URL such as http://localhost:4318, without a login or query")
    return text


def headers(text: str) -> dict[str, str]:
    pairs = [[unquote(part).strip() for part in item.split("=", 1)] for item in text.split(",") if item]
    if not all(re.fullmatch(r"[A-Za-z0-9_-]+\n[ -~]+", "\n".join(pair)) and len(pair) == 2 for pair in pairs):
        raise ValueError("expected name=value pairs in ASCII, with commas between them")
    return {pair[0]: pair[1] for pair in pairs}


def token(text: str) -> str:
    if not re.fullmatch(r"[!-~]+", text):
        raise ValueError("a token holds only visible ASCII characters, without spaces")
    return text
