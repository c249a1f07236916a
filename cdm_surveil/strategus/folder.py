"""A specification's files, and the folder that holds them."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ..errors import InputError, InputWarning
from ..protocol import Protocol, load_protocol
from .case_series import case_series_comparisons
from .catalogue import Catalogue, SharedControl
from .cohort_method import cohort_comparisons
from .comparisons import Comparison
from .drafts import Draft, controls_of, grouped
from .names import unused
from .settings import Account, Fidelity, Setting
from .subsets import Keys
from .table import BriefRow, Leaf, SettingRow, as_csv, brief_rows, leaves_of, setting_rows

TABLE = "settings.csv"
_MOST_REASONS = 5
_Importer = Callable[[Setting, Catalogue], tuple[list[Comparison], Keys]]
_MODULES: dict[str, tuple[str, _Importer]] = {
    "CohortMethod": ("cohort-method", cohort_comparisons),
    "SelfControlledCaseSeries": ("case-series", case_series_comparisons),
}
_ALERTS = (
    "Strategus has no alert. Ours comes from each exposure's first analysis with a propensity score, or else its first "
    "analysis, in the first risk window. Calibration is ours too, and allows for the uncertainty of the controls' fit."
)
_LOOKS = "There is one look, at the period's end. The protocol's comment says how to add more."
_DEATHS = "Time ends at a recorded death, and a later record is no event. R goes by the observation period alone."
_ALL_TIME = "With no date given, the period is wide enough for all the data."


class Translation(NamedTuple):
    """The text of each file by its path in the folder, the paths of the protocols, what became of each setting, and
    how many analyses, pairs and outcomes were `lost`."""

    files: dict[str, str]
    protocols: list[str]
    leaves: list[Leaf]
    brief: list[BriefRow]
    lost: int


class _Files:
    """The files so far, and the ids of the cohorts that they use."""

    def __init__(self) -> None:
        self.protocols: dict[str, str] = {}
        self.controls: dict[tuple[SharedControl, ...], str] = {}
        self.used: set[int] = set()

    def add(self, stem: str, module: str, group: list[Comparison], diagnostics: Keys) -> None:
        controls = controls_of(group[0])
        if controls and controls not in self.controls:
            self.controls[controls] = unused("negative-controls", self.controls.values(), "-")
        stem = unused(stem, self.protocols, "-")
        controls_path = f"{self.controls[controls]}.csv" if controls else None
        self.protocols[stem] = Draft(group).text(stem, module, controls_path, diagnostics)
        self.used.update(*(each.numbers for each in group))

    def texts(self) -> dict[str, str]:
        texts = {f"{stem}.yaml": text for stem, text in self.protocols.items()}
        for controls, stem in self.controls.items():
            rows = ((each.concept, each.name, str(each.descendants).lower()) for each in controls)
            texts[f"{stem}.csv"] = as_csv(("concept_id", "concept_name", "descendants"), rows)
        return texts


def _add_module(module: Setting, catalogue: Catalogue, files: _Files) -> None:
    name = module["module"].text("A module with no name").removesuffix("Module")[:100]
    module.scope(name if name in _MODULES else "Other modules", "" if name in _MODULES else name)
    if name == "CohortGenerator":
        module.idle("it says how R stores cohorts. Here they are built in each run.")
        return
    if name not in _MODULES:
        module.left_out(
            "Only CohortMethod and SelfControlledCaseSeries are imported. `describe` gives background rates."
        )
        return
    module["module"].same("design")
    for key in ("version", "remoteRepo", "remoteUsername"):
        module[key].idle("it says where R finds the module.")
    stem, importer = _MODULES[name]
    comparisons, diagnostics = importer(module["settings"], catalogue)
    for group in grouped(comparisons):
        files.add(stem, name, group, diagnostics)
    if comparisons:
        module["alerts"].differs(_ALERTS)
        module["looks"].differs(_LOOKS)
        module["deaths"].differs(_DEATHS)
    if not all(all(each.dates) for each in comparisons):
        module["study dates"].differs(_ALL_TIME)


def _nothing_to_import(brief: list[BriefRow]) -> InputError:
    lost = [row for row in brief if row.ours == Fidelity.LEFT_OUT.word and row.part.endswith("analyses")]
    reasons = "".join(f"\n  {row.part}, {row.settings}: {row.note}" for row in lost[:_MOST_REASONS])
    return InputError(
        "The specification has no CohortMethod or SelfControlledCaseSeries analysis that a protocol can state, so "
        f"nothing was written. `cdm-surveil init NAME` writes a protocol to fill in by hand.{reasons}"
    )


def translate(document: Mapping[str, Any]) -> Translation:
    """The files depend on the specification alone, and not on its name, the folder, the site or the day."""
    account = Account()
    specification = Setting(copy.deepcopy(document), account)
    catalogue = Catalogue(specification["sharedResources"])
    files = _Files()
    for module in specification["moduleSpecifications"].each():
        _add_module(module, catalogue, files)
    catalogue.leave_out_all_but(files.used)
    leaves = leaves_of(specification)
    brief = brief_rows(leaves, account)
    if not files.protocols:
        raise _nothing_to_import(brief)
    table = as_csv(SettingRow._fields, setting_rows(leaves, account))
    return Translation(
        files=files.texts() | dict(catalogue.files(files.used)) | {TABLE: table},
        protocols=[f"{stem}.yaml" for stem in files.protocols],
        leaves=leaves,
        brief=brief,
        lost=len(account.lost),
    )


def _loaded(path: Path) -> Protocol:
    # `check` gives the cautions, under the file's lasting name.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            return load_protocol(path)
        except InputError as error:
            problem = str(error).replace(f"{path.parent}{os.sep}", "")
            raise InputError(f"The specification gives no valid protocol, so nothing was written. {problem}") from None


def write_folder(translation: Translation, folder: Path) -> dict[str, Protocol]:
    """Write a new folder, whole or not at all. Returns its protocols, by their paths in it."""
    if os.path.lexists(folder):
        raise InputError(f"{folder} already exists. Choose another name.")
    try:
        with TemporaryDirectory(prefix=".importing-", dir=folder.parent) as scratch:
            # A temporary folder is private, and this one within it has the user's usual permissions.
            draft = Path(scratch) / "study"
            for name, text in translation.files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_bytes(text.encode())
            protocols = {name: _loaded(draft / name) for name in translation.protocols}
            draft.rename(folder)
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Choose another name.") from error
    return protocols
