"""Members of a sealed network, and their zips."""

from cdm_surveil import export_study, run_study
from cdm_surveil.study.sealing.keys import make_keys

from .sites import QUARTERS

NAMES = ("east", "north", "south", "west")


def site_results(folder, study, cdms, quarter=4):
    """Each site's results up to a quarter's end. The sites take the `NAMES` in turn."""
    results = []
    for name, cdm in zip(NAMES, cdms, strict=False):
        db = folder / name if (folder / name).exists() else cdm.write(folder / name)
        results.append(run_study(study, db, database_id=name, as_of=QUARTERS[quarter - 1], jobs=1))
    return results


def new_keys(folder, members=3):
    return [make_keys(folder / name) for name in NAMES[:members]]


def seal(results, key, keys, out, **options):
    export_study(results, out, seal=key.private, members=[each.public for each in keys], **options)
    return out


def sealed_zips(folder, sites, keys=None, **options):
    """A zip of each site's results in the folder, under new keys unless they are given."""
    keys = keys or new_keys(folder, len(sites))
    return [
        seal(results, key, keys, folder / f"{key.member.name}.zip", **options)
        for results, key in zip(sites, keys, strict=True)
    ]
