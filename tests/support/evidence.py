"""Evidence and rules made from bare counts, with no database and no protocol."""

import math
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from cdm_surveil.decide import Rules
from cdm_surveil.evidence import Controls, CountModel, Evidence, NullChances, OutcomeEvidence
from cdm_surveil.stats import Profile

START = date(2021, 1, 1)


def poisson(observed, expected):
    return OutcomeEvidence(profile=Profile.poisson(observed, expected), observed=observed, expected=expected)


def binomial(observed, chances):
    return OutcomeEvidence(
        profile=Profile.conditional(observed, chances),
        observed=observed,
        expected=float(np.sum(chances)),
        comparison_events=len(chances) - observed,
        risk_events=observed,
        null_chances=NullChances(np.array(chances, dtype=float)),
    )


def look_of(outcomes, controls, elapsed, kind=CountModel.POISSON, **fields):
    """The evidence when this share of a year has gone by."""
    rows = [*outcomes, *controls]
    evidence = Evidence.of(
        rows,
        kind=kind,
        cutoff=START + timedelta(round(365 * elapsed) - 1),
        elapsed=elapsed,
        controls=Controls.last_of(len(rows), [control.profile for control in controls]),
    )
    return replace(evidence, **fields)


def rules_of(outcomes, **changes):
    """The default rules of a primary analysis, live."""
    rules = Rules(
        tested=np.ones(outcomes, dtype=bool),
        has_alert=np.ones(outcomes, dtype=bool),
        margins=np.ones(outcomes),
        planned_events=np.full(outcomes, math.nan),
        alpha=0.05,
        family_size=1,
        min_events=1,
        spending="power",
        rho=1.0,
        start_testing=None,
        calibration="predictive",
        bias_df=None,
        prior_sd=2.0,
        threshold=0.95,
        live=True,
    )
    return replace(rules, **changes)
