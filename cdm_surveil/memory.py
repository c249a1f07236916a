"""The memory that a command may use, as users write it."""

from pydantic import ByteSize, TypeAdapter, ValidationError

from .errors import InputError

_LEAST, _MOST = 10**9, 10**15


def bytes_of(memory: int | str | None) -> int | None:
    """A size such as `8GB` or `1.5 GiB`, or a number of bytes, in bytes."""
    if memory is None:
        return None
    # Kubernetes writes 8Gi.
    written = f"{memory}B" if str(memory).endswith("i") else memory
    try:
        size = int(TypeAdapter(ByteSize).validate_python(written))
    except ValidationError:
        size = 0
    if size < _LEAST:
        raise InputError(f"--memory must be a size of 1GB or more, with its unit, such as 8GB; got {memory}.")
    return min(size, _MOST)
