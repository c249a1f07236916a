"""The diagnostics, declared once: what each one's failure means, and what follows from it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    """One check of an analysis's assumptions.

    `advice` says what is wrong and what answers it.

    One that `threatens_validity` means that the estimate may be biased. One that `blinds` hides an outcome of interest
    where the protocol asks for that, and keeps a control out of the bias fit if it does both.
    """

    label: str
    advice: str
    threatens_validity: bool = True
    blinds: bool = True


DIAGNOSTICS = {
    "systematic_error": Diagnostic(
        "Systematic error",
        "The controls show a large bias, and this outcome's may differ from theirs. `cdm-surveil evaluate` shows "
        "which analysis has less. Choose the primary analysis that way before seeing the outcome's results, not after.",
    ),
    "power": Diagnostic(
        "Minimum detectable rate ratio",
        "There are too few events so far for any but a very large effect to show.",
        threatens_validity=False,
    ),
    "background_drift": Diagnostic(
        "Background drift",
        "The outcome's rate in the whole population has moved since the history. Choose a nearer `history`, or use "
        "`design: concurrent_comparator`.",
    ),
    # The next four are about the background, not the outcome's data: they must not hide a harm.
    "background_strata": Diagnostic(
        "Strata with no background",
        "Some ages or sexes have no time in the history. Lengthen `history`, or leave them out with `subgroups`.",
        blinds=False,
    ),
    "background_events": Diagnostic(
        "Background events",
        "The history is too small for its rate to be taken as known, which raises false alerts. Set "
        "`baseline: estimated`.",
        blinds=False,
    ),
    "exposed_background": Diagnostic(
        "Exposed background",
        "The history holds risk days of earlier doses, which can hide an effect. Set `background: unexposed`.",
        blinds=False,
    ),
    "unmatched_days": Diagnostic(
        "Risk days with no comparator",
        "On many risk days everyone of that age and sex had been exposed, so their events are not used. Use a "
        "`history`, or `design: concurrent_comparator`.",
        blinds=False,
    ),
    "pre_exposure": Diagnostic(
        "Pre-exposure rate ratio",
        "The event changes the chance of a dose soon after it. `exclude: [-30, -1]` answers a short delay, though "
        "this check still reports it. Where the event can prevent the dose, set `event_dependent: true`, or use only "
        "time after it with `post_exposure_only: true`.",
    ),
    "event_dependent_end": Diagnostic(
        "Event-dependent end",
        "Events crowd at the end of observation, which a case series assumes they do not. If cases die, set "
        "`event_dependent: true`, or `follow_up: planned` with control time after the dose; or use "
        "`design: concurrent_comparator`.",
    ),
    "end_after_event": Diagnostic(
        "Observation ends after the event",
        "Cases die or leave soon after the event, so they lose control time and an effect can be hidden. If they "
        "die, set `event_dependent: true`, or `follow_up: planned` with control time after the dose; or use "
        "`design: concurrent_comparator`.",
    ),
    "doses_withheld": Diagnostic(
        "Later doses withheld",
        "Cases do not get their next dose, which biases a case series. An SCCS with `event_dependent: true` "
        "allows for it. For an alert, use `design: concurrent_comparator`, or `doses: first` with a `control` window "
        "that ends before the next dose is due.",
    ),
    "rare_outcome": Diagnostic(
        "Rare outcome",
        "The outcome is too common for a case series of first events. Set `occurrence: episodes`, or use another "
        "design.",
    ),
    "covariate_balance": Diagnostic(
        "Covariate balance",
        "The two arms differ. Set `adjust: propensity`, or choose a closer `comparator`.",
    ),
    "equipoise": Diagnostic("Equipoise", "Few people could have been in either arm. Choose a closer `comparator`."),
    # A trend in time is what an acute effect looks like.
    "proportional_hazards": Diagnostic(
        "Proportional hazards (p)",
        "The hazard ratio changes within the window, so the estimate is an average. Try a shorter `risk`.",
        threatens_validity=False,
        blinds=False,
    ),
}
BLINDING = [name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.blinds]
SCREENING = {name for name in BLINDING if DIAGNOSTICS[name].threatens_validity}
