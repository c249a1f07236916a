"""A sealed zip: what it says in the clear, and its masked words. It is signed, so any damage is traced to its site."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from ...errors import InputError
from ...inputs.archives import open_zip
from ...results.exchange import MOST_MEGABYTES, SEAL, is_site_id, manifest_of
from ...results.manifest import Kind, Manifest
from ...results.model import Results
from ...results.store import MANIFEST, digest, manifest_file
from ..pooling.exports import Export
from .keys import WORD, Member, PrivateKey, Words
from .layout import VERSION

FEWEST_MEMBERS = 3
_SUMS = "sums.bin"
_SIGNATURE = "signature.bin"


@dataclass(frozen=True, kw_only=True)
class Seal:
    """What the members' zips must agree on, and which of them is the `sender` of this one."""

    layout: int
    protocol: str
    """The digest of all in the protocol that a site may not set for itself."""
    analyses: tuple[str, ...]
    diagnostics: tuple[str, ...]
    cutoff: date
    members: tuple[Member, ...]
    """In order of their keys."""
    sender: Member

    @property
    def members_digest(self) -> str:
        return digest(" ".join(member.key for member in self.members).encode())

    @property
    def binding(self) -> str:
        """What the masks depend on. Zips that differ in any of it add up to noise."""
        terms = [self.layout, self.protocol, self.analyses, self.diagnostics, str(self.cutoff), self.members_digest]
        return digest(json.dumps(terms).encode())


_SEALS = TypeAdapter(Seal)


class SealedZip(NamedTuple):
    """A zip that has been checked. Its `export` has a manifest and no table, and its words stay in the file."""

    export: Export
    seal: Seal

    def __str__(self) -> str:
        return f"{self.export.path} (from {self.export.site})"

    @property
    def checksum(self) -> str:
        """Of its words."""
        return (self.export.results.facts.files or {})[_SUMS]


def sealed_files(facts: Manifest, seal: Seal, words: Words, readme: str, key: PrivateKey) -> dict[str, bytes]:
    """The files of a zip. The manifest has the others' checksums, so its signature covers them all."""
    files = {
        _SUMS: words.astype(WORD).tobytes(),
        SEAL: _SEALS.dump_json(seal, indent=1),
        "README.txt": readme.encode(),
    }
    manifest = manifest_file(facts, files)
    return files | {MANIFEST: manifest, _SIGNATURE: key.sign(manifest)}


@contextmanager
def _naming_damage(whose: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"{whose} is damaged: {reason}. Ask the site to send it again.") from None


def _checked(archive: zipfile.ZipFile, name: str, facts: Manifest) -> bytes:
    data = archive.read(name) if name in archive.namelist() else None
    if data is None or digest(data) != (facts.files or {}).get(name):
        raise ValueError(f"{name} is missing, added or changed, by its checksum")
    return data


def read_sealed(path: Path) -> SealedZip:
    """Read and verify a site's zip."""
    with open_zip(path, str(path), MOST_MEGABYTES) as (archive, names):
        facts = manifest_of(archive, names, path)
        if facts.kind != Kind.SEALED:
            raise InputError(
                f"{path} is not sealed, and other zips are. Every member must export with --seal, or none may."
            )
        named = facts.database is not None and is_site_id(facts.site.id)
        with _naming_damage(f"{path} (from {facts.site.id})" if named else str(path)):
            for name in sorted({*names, *(facts.files or {}), _SUMS} - {MANIFEST, _SIGNATURE}):
                _checked(archive, name, facts)
            header = _checked(archive, SEAL, facts)
            if json.loads(header)["layout"] != VERSION:
                raise InputError(f"{path} was sealed by cdm-surveil {facts.package_version}. Upgrade cdm-surveil.")
            seal = _SEALS.validate_json(header)
            signature = archive.read(_SIGNATURE) if _SIGNATURE in names else b""
            if not seal.sender.has_signed(archive.read(MANIFEST), signature):
                raise ValueError("it is not as its site signed it")
            if not named or seal.sender not in seal.members or list(seal.members) != sorted(set(seal.members)):
                raise ValueError("its site or its members are not listed properly")
            results = Results.of(facts, {})
            if {variant.id for variant in results.protocol.as_analysed(seal.analyses).variants} != set(seal.analyses):
                raise ValueError("its analyses are not those of its protocol")
    return SealedZip(Export(path, results), seal)


def words_of(sealed: SealedZip, size: int) -> Words:
    """Its masked words, of which there must be so many."""
    path = sealed.export.path
    with open_zip(path, str(path), MOST_MEGABYTES) as (archive, _), _naming_damage(str(sealed)):
        data = _checked(archive, _SUMS, sealed.export.results.facts)
        if len(data) != size * WORD.itemsize:
            raise ValueError(f"{_SUMS} is not of the size that its protocol and cutoff give")
    return np.frombuffer(data, dtype=WORD)
