"""Listening sockets, bound before any process starts, so that a bad address is an early error."""

import errno
import os
import socket
import ssl

from dagnats.errors import DagNatsError, InvalidInput
from dagnats.server.supervisor.setting_values import Address
from dagnats.server.supervisor.settings import Settings, flag_name


def listen(address: Address, key: str) -> socket.socket:
    """`key` is the setting that chose the address."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        *_, resolved = socket.getaddrinfo(*address, family, socket.SOCK_STREAM)[0]
        return socket.create_server(resolved, family=family, backlog=socket.SOMAXCONN)
    except (socket.gaierror, UnicodeError):
        cause = "unknown host"
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        cause = "the port is already in use" if busy else os.strerror(error.errno or 0)
    raise DagNatsError(f"cannot listen on {address}: {cause}; choose another with {flag_name(key)}")


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        files = " and ".join(str(path) for path in (settings.tls_cert, settings.tls_key) if path)
        is_content = isinstance(error, ssl.SSLError)
        cause = "not a PEM certificate with its unencrypted key" if is_content else error.strerror
        raise InvalidInput(f"cannot load {files}: {cause}") from None
    return context
