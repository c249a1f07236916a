"""Bias-calibrated sequential safety surveillance on OMOP CDM databases.

The public surface is the names here, and those in `cdm_surveil.stats`, `cdm_surveil.simulate` and
`cdm_surveil.report.figures`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, InputWarning, SurveilError

if TYPE_CHECKING:
    from .api import (
        cohort_entries,
        describe_study,
        evaluate_study,
        export_study,
        list_cases,
        monitor_study,
        pool_network,
        run_counts,
        run_study,
        scan_study,
        write_report,
    )
    from .protocol import load_protocol
    from .results.journal import load_results
    from .results.ohdsi import read_profile, read_profiles, write_profile
    from .study.case_series import fit_case_series

__all__ = [
    "InputError",
    "InputWarning",
    "SurveilError",
    "cohort_entries",
    "describe_study",
    "evaluate_study",
    "export_study",
    "fit_case_series",
    "list_cases",
    "load_protocol",
    "load_results",
    "monitor_study",
    "pool_network",
    "read_profile",
    "read_profiles",
    "run_counts",
    "run_study",
    "scan_study",
    "write_profile",
    "write_report",
]

# Imported on first use, so that `--help` and the statistics alone start quickly.
_HOMES = {
    "fit_case_series": "study.case_series",
    "load_protocol": "protocol",
    "load_results": "results.journal",
    **dict.fromkeys(("read_profile", "read_profiles", "write_profile"), "results.ohdsi"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("cdm-surveil")
    if name not in __all__:
        raise AttributeError(f"module 'cdm_surveil' has no attribute '{name}'")
    return getattr(import_module(f".{_HOMES.get(name, 'api')}", __name__), name)
