"""A guard against any use of the network by Python."""

import sys
from contextlib import contextmanager
from functools import cache

_EVENTS = {"socket.connect", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo", "socket.gethostbyname"}
_watching = []


def _refuse(event, arguments):
    if _watching and event in _EVENTS:
        _watching[-1].append(event)
        raise PermissionError(f"{event} is not allowed in this test")


@cache
def _install():
    # A hook cannot be removed.
    sys.addaudithook(_refuse)


@contextmanager
def offline():
    """Refuse every connection and look-up of a host. Fail at the end if one was tried, as drivers swallow errors."""
    _install()
    _watching.append(tried := [])
    try:
        yield
    finally:
        _watching.pop()
    assert not tried, f"the network was tried: {tried}"
