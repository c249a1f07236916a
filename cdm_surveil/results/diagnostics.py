"""The diagnostics, declared once: what each one's failure means, and what follows from it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    """One check of an analysis's assumptions.

    `meaning` says what is wrong. What answers it depends on the analysis, and is in `remedies`.

    One that `threatens_validity` means that the estimate may be biased. Where the protocol asks for it, one that
    `blinds` hides an outcome of interest, and one that `screens` keeps a control out of the bias fit.

    A harm must not hide itself. So a diagnostic blinds only on data that an effect of the exposure cannot have changed.
    """

    label: str
    meaning: str
    threatens_validity: bool = True
    blinds: bool = True
    screens: bool = False


DIAGNOSTICS = {
    "systematic_error": Diagnostic(
        "Systematic error",
        "The controls show a large bias, and this outcome's may differ from theirs.",
    ),
    "power": Diagnostic(
        "Minimum detectable rate ratio",
        "There are too few events so far for any but a very large effect to show.",
        threatens_validity=False,
    ),
    "background_drift": Diagnostic(
        "Background drift",
        "The outcome's rate outside risk windows has moved since the history.",
        screens=True,
    ),
    # The next four are about the background, not the outcome's data: they must not hide a harm.
    "background_strata": Diagnostic(
        "Strata with no background",
        "Some ages, sexes or other strata have no time in the history.",
        blinds=False,
    ),
    "background_events": Diagnostic(
        "Background events",
        "The history is too small for its rate to be taken as known, which raises false alerts.",
        blinds=False,
    ),
    "exposed_background": Diagnostic(
        "Exposed background",
        "The history holds risk days of earlier doses, which can hide an effect.",
        blinds=False,
    ),
    "unmatched_days": Diagnostic(
        "Risk days with no comparator",
        "On many risk days everyone of that age and sex had been exposed, so their events are not used.",
        blinds=False,
    ),
    # A harm's own events can be the ones that fail the next two.
    "uncompared_events": Diagnostic(
        "Events with no comparison",
        "Over a tenth of the events on risk days had no comparison time in their stratum. They are not used, so a harm "
        "among those people would be missed.",
        blinds=False,
    ),
    "given_together": Diagnostic(
        "Told apart from co-exposures (share of information)",
        "The exposure's risk days are mostly a co-exposure's too, so a harm of either can go to the other.",
        threatens_validity=False,
        blinds=False,
    ),
    "pre_exposure": Diagnostic(
        "Pre-exposure rate ratio",
        "The event changes the chance of a dose soon after it.",
        screens=True,
    ),
    "only_after_doses": Diagnostic(
        "Failure seen only after doses",
        "The drift, or the pre-exposure rate ratio, fails only with the days that follow a dose. An effect that "
        "outlasts the risk window would look the same, so that failure does not blind.",
        threatens_validity=False,
        blinds=False,
    ),
    # A harm that kills, or that stops the doses, fails the next four by itself. A control has no such harm.
    "event_dependent_end": Diagnostic(
        "Event-dependent end",
        "Events crowd at the end of observation, which a case series assumes they do not.",
        blinds=False,
        screens=True,
    ),
    "end_after_event": Diagnostic(
        "Observation ends after the event",
        "Cases die or leave soon after the event, so they lose control time and an effect can be hidden.",
        blinds=False,
        screens=True,
    ),
    "mostly_fatal": Diagnostic(
        "Mostly fatal",
        "Most cases on risk days died within 30 days, and would have counted for nothing. So those who died are "
        "followed as planned, which biases the estimate upward if many others leave the database.",
        blinds=False,
    ),
    "doses_withheld": Diagnostic(
        "Later doses withheld",
        "Cases do not get their next dose, which biases a case series.",
        blinds=False,
        screens=True,
    ),
    # A harm's own events can be the ones that stop the other vaccine.
    "co_doses_withheld": Diagnostic(
        "Rate ratio before a co-exposure",
        "Events are lacking before a co-exposure's doses, as when an event delays or cancels that dose. The "
        "co-exposure then looks harmful, and can take a harm of the exposure.",
        blinds=False,
    ),
    "rare_outcome": Diagnostic(
        "Rare outcome",
        "The outcome is too common for a case series of first events.",
        screens=True,
    ),
    "refill_gaps": Diagnostic(
        "Gaps between refills",
        "A gap is at risk only if a refill follows, so an event that stops the drug is lost there and a harm can be "
        "hidden.",
        blinds=False,
    ),
    "lost_at_switch": Diagnostic(
        "Cases lost at a change of drug",
        "This outcome leads to the other arm's drug, and those cases are not counted. In the exposed arm that hides a "
        "harm, and in the comparator arm it feigns one.",
        blinds=False,
    ),
    # A harm's own records can be the repeated ones.
    "repeat_events": Diagnostic(
        "Repeat events (design effect)",
        "People have several events each. The test and the intervals allow for that, at a cost in power, but the "
        "counts and the excess are of records and not of illnesses.",
        threatens_validity=False,
        blinds=False,
    ),
    # A harm's own records can be the late ones.
    "late_records": Diagnostic(
        "Late records",
        "An earlier look has since gained more events, or fewer, than `completeness` leads one to expect. That biases "
        "the estimate, and the controls correct it only if their own records come alike.",
        blinds=False,
    ),
    "covariate_balance": Diagnostic(
        "Covariate balance",
        "The two arms differ.",
        screens=True,
    ),
    "equipoise": Diagnostic("Equipoise", "Few people could have been in either arm.", screens=True),
    # A trend in time is what an acute effect looks like.
    "proportional_hazards": Diagnostic(
        "Proportional hazards (p)",
        "The hazard ratio changes within the window, so the estimate is an average.",
        threatens_validity=False,
        blinds=False,
    ),
}
BLINDING = [name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.blinds]
SCREENING = {name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.screens}
# Under a blind, these keep an outcome's likelihood from a network too.
BIASING = [name for name in BLINDING if DIAGNOSTICS[name].threatens_validity]
# These do not blind at a look where `only_after_doses` fails with them.
AN_EFFECT_MAY_FAIL = ("background_drift", "pre_exposure", "rare_outcome")
