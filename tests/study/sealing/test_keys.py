"""Key files, and what a key refuses to seal."""

import base64
import os
import shutil
import subprocess
import sys
import zipfile
from datetime import date

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from cdm_surveil import InputError, export_study
from cdm_surveil.study.sealing.keys import (
    PrivateKey,
    Sealing,
    make_keys,
    read_members,
    read_private_key,
    record_sealing,
)
from tests.support.sealing import new_keys, seal, site_results
from tests.support.sites import site_cdm


def secret_of(key):
    return key.private.read_text().split()[1]


def test_the_command_makes_a_pair_and_never_replaces_one(tmp_path, cli):
    code, printed, _ = cli("keys", "--out", tmp_path / "St. Mary")
    private = tmp_path / "St. Mary.key"
    (member,) = read_members(tmp_path / "St. Mary.pub")
    assert code == 0 and member.fingerprint in printed and private.read_text().split()[1] not in printed
    assert member.name == "St. Mary" and read_private_key(private).member == member
    assert os.name != "posix" or private.stat().st_mode & 0o777 == 0o600
    before = private.read_bytes()
    code, _, error = cli("keys", "--out", private)
    assert code == 2 and "exists already" in error and private.read_bytes() == before


def test_masks_cancel_only_among_all_the_members_and_under_one_binding():
    keys = [PrivateKey(X25519PrivateKey.generate().private_bytes_raw() * 2, name) for name in "abcd"]
    members = [key.member for key in keys]
    plain = np.arange(4_000, dtype=np.uint64).reshape(4, -1)
    masked = np.array([key.masked(own, members, "one") for key, own in zip(keys, plain, strict=True)])
    assert (masked.sum(axis=0) == plain.sum(axis=0)).all()
    assert not (masked[1:].sum(axis=0) == plain[1:].sum(axis=0)).any()
    assert not (masked[0] == keys[0].masked(plain[0], members, "two")).any()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_public_keys_survive_an_editor_and_being_joined(tmp_path, encoding):
    keys = new_keys(tmp_path)
    text = "\r\n".join(f"  {key.public.read_text()}" for key in keys)
    (tmp_path / "all.pub").write_bytes(text.encode(encoding))
    assert read_members(tmp_path / "all.pub") == [key.member for key in keys]


def test_a_wrong_key_file_is_named_and_never_quoted(tmp_path):
    key = make_keys(tmp_path / "east")
    secret = secret_of(key)
    damaged = tmp_path / "damaged.key"
    damaged.write_text(key.private.read_text().replace(secret, secret[:9] + "AB"[secret[9] == "A"] + secret[10:]))
    bare = tmp_path / "bare.key"
    bare.write_text(secret)
    for read, path, words in [
        (read_members, key.private, "is a private key"),
        (read_private_key, key.public, "is a public key"),
        (read_private_key, damaged, "is damaged"),
        (read_private_key, bare, "is not a key"),
        (read_members, tmp_path / "absent.pub", "Cannot read"),
    ]:
        with pytest.raises(InputError, match=words) as refusal:
            read(path)
        assert path.name in str(refusal.value) and secret[10:30] not in str(refusal.value)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_a_key_that_others_can_read_is_refused(tmp_path):
    key = make_keys(tmp_path / "east")
    key.private.chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        read_private_key(key.private)


def test_the_record_goes_with_the_key_and_holds_each_study_to_its_members(tmp_path):
    key = make_keys(tmp_path / "east").private
    first = {"study": "s", "cutoff": date(2021, 6, 30), "members": "abc", "binding": "june", "data": "1"}
    first["looks"] = {date(2021, 3, 31): "march", date(2021, 6, 30): "june"}
    for _ in range(2):
        record_sealing(key, Sealing(**first))
    assert len(key.read_text().splitlines()) == 2
    moved = shutil.copy(key, tmp_path / "moved.key")
    for also in ({}, {"binding": "amended"}, {"study": "renamed"}):
        with pytest.raises(InputError, match="already sealed different data for the cutoff 2021-06-30"):
            record_sealing(moved, Sealing(**first | {"data": "2"} | also))
    march = {"cutoff": date(2021, 3, 31), "binding": "march", "looks": {date(2021, 3, 31): "revised"}}
    with pytest.raises(InputError, match="already sealed different data for the cutoff 2021-03-31"):
        record_sealing(moved, Sealing(**first | march))
    with pytest.raises(InputError, match="sealed the study s for other members"):
        record_sealing(moved, Sealing(**first | {"members": "abcd", "binding": "july"}))
    record_sealing(moved, Sealing(**first | {"study": "t", "members": "abcd", "binding": "other"}))
    moved.write_text(moved.read_text()[:-9])
    with pytest.raises(InputError, match=r"record .* is damaged"):
        record_sealing(moved, Sealing(**first))


@pytest.mark.slow
def test_a_key_seals_the_same_data_again_and_no_other_at_that_cutoff(tmp_path, study, sites):
    keys = new_keys(tmp_path)
    first, again = (seal(sites[0], keys[0], keys, tmp_path / name) for name in ("first.zip", "again.zip"))
    assert zipfile.ZipFile(first).read("sums.bin") == zipfile.ZipFile(again).read("sums.bin")
    # One more event has been recorded.
    (refreshed,) = site_results(tmp_path / "later", study, [site_cdm(0, [2, 2], [4, 1.5])])
    with pytest.raises(InputError, match="already sealed different data"):
        seal(refreshed, keys[0], keys, tmp_path / "new.zip")
    assert not (tmp_path / "new.zip").exists()

    secret = secret_of(keys[0])
    raw = base64.b64decode(secret)
    contents = first.read_bytes()
    assert not any(part in contents for part in (secret[:40].encode(), raw[:32], raw[32:64]))
    assert os.name != "posix" or keys[0].private.stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
def test_options_that_cannot_seal_are_refused_before_the_key_records_anything(tmp_path, sites):
    keys = new_keys(tmp_path)
    own = {"seal": keys[0].private, "members": [key.public for key in keys]}
    for options, words in [
        (
            own | {"members": [keys[0].public, keys[1].public, keys[1].public]},
            "at least 3 members.*(east.*north|north.*east)",
        ),
        (own | {"withhold_small": True}, "Leave out --withhold-small"),
        (own | {"cutoff": "2021-05-01"}, "east has no look with new data at 2021-05-01.*2021-06-30"),
        (own | {"seal": None}, "Add --seal"),
    ]:
        with pytest.raises(InputError, match=words):
            export_study(sites[0], tmp_path / "east.zip", **options)
    assert len(keys[0].private.read_text().splitlines()) == 1 and not (tmp_path / "east.zip").exists()


@pytest.mark.slow
def test_without_the_extra_the_command_says_how_to_get_it(tmp_path):
    program = "import sys; sys.modules['cryptography'] = None; from cdm_surveil.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "keys", "--out", tmp_path / "a"], capture_output=True, text=True, check=False
    )
    assert done.returncode == 2 and "`sealed` extra" in done.stderr
