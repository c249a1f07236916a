"""A member's keys: their files, the masks and signatures that they make, and the record of what a key has sealed.

This is the only module that holds a secret or uses `cryptography`. No message here quotes a key file.
"""

import base64
import binascii
import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray
from pydantic import TypeAdapter

from ...errors import InputError
from ...inputs.text import marked_encoding, read_bytes
from ...results.store import sync_folder, write_file, writing

try:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
    from cryptography.hazmat.primitives.ciphers import Cipher
    from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF
except ImportError:
    raise InputError('Sealed sums need the `sealed` extra: pip install ".[sealed]" in the project folder.') from None

Words = NDArray[np.uint64]
WORD = np.dtype("<u8")
_PUBLIC = "cdm-surveil-public-key-1"
_PRIVATE = "cdm-surveil-PRIVATE-key-1"
_NAME = re.compile(r"[^\x00-\x1f]{1,100}")
# A key is two halves of this size: X25519 to agree on masks, and Ed25519 to sign.
_HALF = 32
_CHECK_BYTES = 5
_MOST_MEGABYTES = 10


def _encoded(key: bytes) -> str:
    """A key as text, with a checksum that shows a slip in copying."""
    return base64.b64encode(key + hashlib.sha256(key).digest()[:_CHECK_BYTES]).decode()


def _decoded(text: str) -> bytes | None:
    try:
        key = base64.b64decode(text, validate=True)[: 2 * _HALF]
    except (binascii.Error, ValueError):
        return None
    return key if len(key) == 2 * _HALF and _encoded(key) == text else None


@dataclass(frozen=True, order=True)
class Member:
    """A site's public `key`, as text. Its `name` is only for messages."""

    key: str
    name: str = field(compare=False)

    def __post_init__(self) -> None:
        if _decoded(self.key) is None or not _NAME.fullmatch(self.name):
            raise ValueError("a member's key is not one")

    @property
    def _bytes(self) -> bytes:
        return _decoded(self.key) or b""

    @property
    def fingerprint(self) -> str:
        """What two people can read to each other, to be sure that they hold the same key."""
        return hashlib.sha256(self._bytes).digest()[:10].hex("-", 2)

    def __str__(self) -> str:
        return f"{self.name} ({self.fingerprint})"

    def agreement_key(self) -> X25519PublicKey:
        return X25519PublicKey.from_public_bytes(self._bytes[:_HALF])

    def has_signed(self, data: bytes, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self._bytes[_HALF:]).verify(signature, data)
        except InvalidSignature:
            return False
        return True


def _stream(secret: bytes, purpose: str, words: int) -> Words:
    """So many words of ChaCha20, under a key from HKDF that serves this purpose alone. So no nonce is needed."""
    key = HKDF(SHA256(), length=32, salt=None, info=purpose.encode()).derive(secret)
    encryptor = Cipher(ChaCha20(key, nonce=bytes(16)), mode=None).encryptor()
    return np.frombuffer(encryptor.update(bytes(words * WORD.itemsize)), dtype=WORD)


class PrivateKey:
    """A site's own key, and the public `member` that the others know it as."""

    def __init__(self, secret: bytes, name: str) -> None:
        self._agreement = X25519PrivateKey.from_private_bytes(secret[:_HALF])
        self._signing = Ed25519PrivateKey.from_private_bytes(secret[_HALF:])
        public = self._agreement.public_key().public_bytes_raw() + self._signing.public_key().public_bytes_raw()
        self.member = Member(_encoded(public), name)

    def sign(self, data: bytes) -> bytes:
        return self._signing.sign(data)

    def noise(self, binding: str, words: int) -> Words:
        """Words that no other member's can cancel."""
        return _stream(self._agreement.private_bytes_raw(), f"own noise {binding}", words)

    def _secret_with(self, other: Member) -> bytes:
        try:
            return self._agreement.exchange(other.agreement_key())
        except ValueError:
            raise InputError(f"The key of {other} cannot be used. Ask that site for a new one.") from None

    def comparisons(self, text: str, members: Sequence[Member]) -> Words:
        """A word for each pair of members. Its sum is 0 if the two gave the same `text`, and tells nothing else."""
        pairs = list(combinations(members, 2))
        words = np.zeros(len(pairs), dtype=WORD)
        for place, (first, second) in enumerate(pairs):
            if self.member == first:
                words[place : place + 1] += _stream(self._secret_with(second), f"compare {text}", 1)
            if self.member == second:
                words[place : place + 1] -= _stream(self._secret_with(first), f"compare {text}", 1)
        return words

    def masked(self, plain: Words, members: Sequence[Member], binding: str) -> Words:
        """The words with a stream added or subtracted for each other member, modulo 2^64 (Bonawitz et al. 2017).

        Two members derive one stream from their X25519 secret and the `binding`. The one whose key sorts first adds it
        and the other subtracts it, so the streams cancel in the sum of all members, and in no other sum.
        """
        words = plain.astype(WORD)
        for other in members:
            if other == self.member:
                continue
            first, second = sorted((self.member, other))
            stream = _stream(self._secret_with(other), f"mask {binding} {first.key} {second.key}", len(words))
            words = words + stream if first == self.member else words - stream
        return words


class KeyFiles(NamedTuple):
    private: Path
    public: Path
    member: Member


def make_keys(out: Path) -> KeyFiles:
    """Write a new key pair as NAME.key, which only its owner can read, and NAME.pub."""
    name = out.stem if out.suffix in (".key", ".pub") else out.name
    if not _NAME.fullmatch(name) or name != name.strip() or name == "..":
        raise InputError(f"--out must be the site's name, of up to 100 characters; got '{out}'.")
    private = out.with_name(f"{name}.key")
    public = out.with_name(f"{name}.pub")
    for path in (private, public):
        if path.exists():
            raise InputError(f"{path} exists already, and a study may depend on it. Choose another name.")
    secret = X25519PrivateKey.generate().private_bytes_raw() + Ed25519PrivateKey.generate().private_bytes_raw()
    member = PrivateKey(secret, name).member
    write_file(private, f"{_PRIVATE} {_encoded(secret)} {name}\n".encode(), private=True)
    write_file(public, f"{_PUBLIC} {member.key} {name}\n".encode())
    return KeyFiles(private, public, member)


def _lines(path: Path) -> list[str]:
    """The lines that are not blank, whatever an editor or a mail program has made of the file."""
    data = read_bytes(path, _MOST_MEGABYTES)
    text = data.decode(marked_encoding(data[:200]), errors="replace").strip("\ufeff\x1a")
    return [line.strip() for line in text.splitlines() if line.strip()]


def _key_in(line: str, kind: str, path: Path) -> tuple[bytes, str]:
    """The key of this kind on a line of the file, and its name."""
    found, text, name = [*line.split(maxsplit=2), "", "", ""][:3]
    if (found, kind) == (_PRIVATE, _PUBLIC):
        raise InputError(f"{path} is a private key, which must never leave its site. --member takes a .pub file.")
    if (found, kind) == (_PUBLIC, _PRIVATE):
        raise InputError(f"{path} is a public key. --seal takes your own .key file.")
    if found != kind:
        raise InputError(f"{path} is not a key that `cdm-surveil keys` made. Check that it is the right file.")
    key = _decoded(text)
    if key is None or not _NAME.fullmatch(name):
        raise InputError(f"The key in {path} is damaged. Use a whole copy of the file that `cdm-surveil keys` wrote.")
    return key, name


def read_members(path: Path) -> list[Member]:
    """The members in a .pub file, or in several that have been joined."""
    keys = [_key_in(line, _PUBLIC, path) for line in _lines(path) or [""]]
    return [Member(_encoded(key), name) for key, name in keys]


def read_private_key(path: Path) -> PrivateKey:
    key = PrivateKey(*_key_in((_lines(path) or [""])[0], _PRIVATE, path))
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(
            f"Other users can read or change {path}. Run `chmod 600 {path}`; or, if one has read it, make new keys."
        )
    return key


@dataclass(frozen=True)
class Sealing:
    """One zip that a key has sealed. All but the `study` and the `cutoff` are digests."""

    study: str
    cutoff: date
    members: str
    binding: str
    data: str
    looks: dict[date, str]
    """Of the numbers of each look that it holds, by cutoff."""


_SEALINGS = TypeAdapter(Sealing)


def has_revised(record: Sequence[Sealing], study: str, cutoff: date, numbers: str) -> bool:
    """Whether a look has been sealed with other numbers than those of this digest."""
    return any(each.study == study and each.looks.get(cutoff, numbers) != numbers for each in record)


def read_record(path: Path) -> list[Sealing]:
    """What the key in this file has sealed."""
    try:
        return [_SEALINGS.validate_json(line) for line in _lines(path)[1:]]
    except ValueError:
        raise InputError(f"The record in {path} of what it has sealed is damaged. Restore the file.") from None


def _refuse_conflict(path: Path, earlier: Sealing, new: Sealing) -> None:
    if earlier.study == new.study and earlier.members != new.members:
        raise InputError(
            f"{path} has sealed the study {new.study} for other members, and two sums that differ by one site give "
            "that site away. Give the same --member files as before. To change the members, or if `network` "
            "refused the earlier zip, see docs/sealed-sums.md."
        )
    # A study's name is no part of the binding, so a new name alone would bring the same masks.
    same_look = (earlier.study, earlier.cutoff) == (new.study, new.cutoff) or earlier.binding == new.binding
    revised = any(has_revised([earlier], new.study, cutoff, numbers) for cutoff, numbers in new.looks.items())
    if revised or (same_look and earlier.data != new.data):
        raise InputError(
            f"{path} has already sealed different data for the cutoff {new.cutoff}, and the two zips together would "
            "give the difference away. Send the first zip; new data must wait for the next cutoff. If `network` "
            "refused the first zip for its protocol, see docs/sealed-sums.md."
        )


def record_sealing(path: Path, new: Sealing) -> None:
    """Note in the key's own file what it is about to seal, or refuse. So the record goes wherever the key does."""
    file = path.resolve()
    with writing(file), FileLock(file.with_name(f".{file.name}.lock")):
        record = read_record(path)
        for earlier in record:
            _refuse_conflict(path, earlier, new)
        if new not in record:
            lines = [*_lines(file), _SEALINGS.dump_json(new).decode()]
            write_file(file, "".join(f"{line}\n" for line in lines).encode(), private=True)
            sync_folder(file.parent)
