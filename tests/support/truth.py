"""Whole studies on CDMs with known truth, which `validation.cdm` builds."""

import numpy as np
import polars as pl
from scipy import stats

from cdm_surveil.cdm.connect import Source
from cdm_surveil.report import verdicts
from cdm_surveil.report.view import View
from cdm_surveil.study.monitor import monitor
from cdm_surveil.study.workflow.options import Options
from validation.cdm import Records

CONTROLS = range(1000, 1030)
ONE_LOOK = {"looks": {"every": "1 year"}}


def dosed(days):
    """One dose each for the first len(days) people."""
    return Records(np.arange(len(days)), day=days)


def after(rng, doses, concepts, mean, last=28):
    """A Poisson number of extra events of each concept on days 1 to `last` after random doses."""
    concept = np.repeat(list(concepts), rng.poisson(mean, len(concepts)))
    chosen = rng.integers(0, len(doses.day), len(concept))
    return Records(doses.person[chosen], concept, doses.day[chosen] + rng.integers(1, last + 1, len(concept)))


def live(protocol, db, out, cutoffs=None):
    """What `monitor` gives at each cutoff. It draws no report, which is slow with hundreds of outcomes."""
    return [
        monitor(protocol, Source(db, None, None), out, Options(None, cutoff, 1), lambda _: "")
        for cutoff in cutoffs or protocol.cutoffs
    ]


def interest(results, **keys):
    """The latest rows of the outcomes of interest."""
    return results.latest().filter(~pl.col("is_control"), **keys)


def told(results, analysis, outcome):
    """What the report's page says of an outcome."""
    view, keys = View(results), ("vaccine", analysis, str(outcome))
    found = verdicts.verdict_of(view, *keys)
    return " ".join([f"{found.label}.", found.detail, *verdicts.advice(view, [keys])])


def holds_alpha(flags, alpha=0.05):
    """Whether the share flagged is not significantly above alpha."""
    return stats.binomtest(int(flags.sum()), len(flags), alpha, "greater").pvalue > 0.01
