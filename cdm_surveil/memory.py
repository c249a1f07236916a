"""The memory that a command may use, as users write it."""

from pydantic import ByteSize, TypeAdapter, ValidationError

from .errors import InputError

_LEAST = 10**9


def bytes_of(memory: int | str | None) -> int | None:
    """A size such as `8GB` or `1.5 GiB`, or a number of bytes, in bytes."""
    if memory is None:
        return None
    try:
        size = int(TypeAdapter(ByteSize).validate_python(memory))
    except ValidationError:
        size = 0
    # A scheduler's way of writing it, 8G, is taken too; a bare 8 would be 8 bytes.
    if size < _LEAST:
        raise InputError(f"--memory must be a size of 1GB or more, with its unit, such as 8GB; got {memory}.")
    return size
