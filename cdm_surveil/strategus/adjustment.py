"""A CohortMethod analysis's propensity score and outcome model."""

import math
from collections.abc import Collection

from ..protocol.propensity import MOST_MATCHES
from .settings import Setting, Unstatable
from .subsets import Keys, given

# In SDs of the score's logit, this bars no match.
_NO_CALIPER = 1_000
_LACKING = {
    "trimByPsArgs": "Trimming by the score is not done here",
    "trimByPsToEquipoiseArgs": "Trimming by the score is not done here",
    "trimByIptwArgs": "Trimming by weights is not done here",
    "truncateIptwArgs": "Weighting is not done here",
    "matchOnPsAndCovariatesArgs": "Matching on covariates beside the score is not done here",
    "stratifyByPsAndCovariatesArgs": "Strata of covariates beside the score are not made here",
}
_LACKING_IN_THE_MODEL = {
    "useCovariates": "The outcome model cannot take all the covariates",
    "inversePtWeighting": "Weighting is not done here",
    "interactionCovariateIds": "The outcome model has no interactions",
}
_COVARIATES = (
    "Ours are sex, age band, year of entry, and each condition, drug and procedure of days -365 to -1, less the "
    "concepts that define the arms. It has no other window, no day 0, no groups of concepts, and no race, "
    "measurements, observations, devices or risk scores."
)
_FIT = "Ours is fitted by another solver, with its own folds and sample, to those who have entered by each look."


def profile_settings(model: Setting) -> None:
    for key in ("profileBounds", "profileGrid"):
        if model[key]:
            model[key].differs("The likelihood is always profiled, on a grid of our own.")


def _check_outcome_model(model: Setting) -> None:
    if not model:
        raise Unstatable("It fits no outcome model (fitOutcomeModelArgs).")
    # Versions differ in their default, so none is assumed.
    if (kind := model["modelType"].word(("cox", "logistic", "poisson"))) != "cox":
        raise Unstatable(f"Its outcome model is {kind}, and ours is Cox's (modelType).")
    model["modelType"].same("design")
    for key, why in _LACKING_IN_THE_MODEL.items():
        model[key].must_be_unused(why)
    for key in ("prior", "control", "includeCovariateIds", "excludeCovariateIds"):
        model[key].idle("the outcome model has no covariates.")
    for key in ("bootstrapCi", "bootstrapReplicates"):
        if model["bootstrapCi"].flag():
            model[key].differs("The interval is from the likelihood.")
        else:
            model[key].idle("not used.")
    profile_settings(model)


def _matching(matching: Setting, stratified: Setting) -> Keys:
    caliper = matching["caliper"].number(0.2)
    scale = matching["caliperScale"]
    if not caliper:
        scale.idle("there is no caliper.")
    elif scale.text("standardized logit") != "standardized logit":
        raise Unstatable("Our caliper is in SDs of the score's logit, and this one is not (caliperScale).")
    else:
        scale.same("propensity.caliper")
    matching["caliper"].same("propensity.caliper")
    asked = matching["maxRatio"].whole(1, least=0)
    ratio = min(asked or MOST_MATCHES, MOST_MATCHES)
    matching["maxRatio"].differs(
        "Matches are made among each look's new entries, in our own order, so the sets are not CohortMethod's."
        + f" The ratio is at most {MOST_MATCHES:,}." * (ratio != asked)
    )
    if ratio > 1:
        matching["allowReverseMatch"].must_be_unused("Several exposed people cannot share a comparator")
        stratified.differs("The model is stratified by the number of comparators in a set, and not by each set.")
    else:
        matching["allowReverseMatch"].idle("the matching is one to one.")
        stratified.same("adjust")
        if stratified.flag():
            stratified.differs("Matched pairs are analysed together, and not each as a stratum.")
    return {"method": "matching", "caliper": min(caliper or _NO_CALIPER, _NO_CALIPER), "max_ratio": ratio}


def _stratification(strata: Setting, stratified: Setting) -> Keys:
    stratified.same("adjust")
    strata["numberOfStrata"].same("propensity.strata")
    strata["baseSelection"].same("propensity.strata")
    if strata["baseSelection"].word(("all", "target", "comparator"), "all") != "target":
        strata["baseSelection"].differs("The strata are cut at quantiles of the target's scores.")
    return {"method": "stratification", "strata": strata["numberOfStrata"].whole(5)}


def _penalty(score: Setting) -> float | str:
    """Cyclops's Laplace prior of variance v is an L1 penalty of sqrt(2 / v)."""
    for key in ("prior", "control", "maxCohortSizeForFitting"):
        score[key].differs(_FIT)
    for key in ("errorOnHighCorrelation", "stopOnError"):
        score[key].differs("A covariate that all but decides the treatment gets a warning, and the study goes on.")
    score["estimator"].idle("it is for weighting.")
    prior = score["prior"]
    if prior["priorType"].text("laplace") != "laplace":
        prior["priorType"].differs("Ours is always a Laplace prior, here with its penalty chosen by cross-validation.")
        return "cross_validation"
    prior["priorType"].same("propensity.penalty")
    prior["useCrossValidation"].same("propensity.penalty")
    if prior["useCrossValidation"].flag(not prior):
        prior["variance"].idle("cross-validation chooses it.")
        return "cross_validation"
    variance = prior["variance"].number(1)
    if variance <= 0:
        raise prior["variance"].wrong("above 0")
    prior["variance"].same("propensity.penalty")
    return float(f"{math.sqrt(2 / variance):.6g}")


def _excluded(pair: Setting, covariates: Setting, score: Setting, of_arms: Collection[int]) -> Keys:
    """CohortMethod adds a pair's list to the analysis's. The arms' own concepts are always kept out here."""
    covariates.differs(_COVARIATES)
    for setting in (pair["includedCovariateConceptIds"], score["includeCovariateIds"], score["excludeCovariateIds"]):
        if setting:
            setting.differs("It is not applied: covariates can be kept out only by their concepts.")
    lists = [holder["excludedCovariateConceptIds"] for holder in (pair, *covariates.each())]
    concepts = sorted({concept for each in lists for concept in each.ids() if concept}.difference(of_arms))
    flags = [holder["addDescendantsToExclude"] for holder in covariates.each()]
    for setting in lists:
        setting.same("propensity.exclude_concepts")
    descendants = any(flag.flag() for flag in flags)
    for flag in flags:
        if flag.flag() != descendants:
            flag.differs("Descendants are excluded too, as another of the covariate settings has it.")
        elif not descendants:
            flag.differs("The descendants of the concepts that define the arms are kept out all the same.")
        else:
            flag.same("propensity.descendants")
    return given(exclude_concepts=concepts) | ({"descendants": False} if concepts and not descendants else {})


def adjustment(pair: Setting, analysis: Setting, of_arms: Collection[int]) -> Keys:
    """The keys `adjust` and `propensity`. `of_arms` are the concepts by which people enter the two arms."""
    model = analysis["fitOutcomeModelArgs"]
    _check_outcome_model(model)
    for key, why in _LACKING.items():
        analysis[key].must_be_unused(why)
    matching = analysis["matchOnPsArgs"]
    strata = analysis["stratifyByPsArgs"]
    score = analysis["createPsArgs"]
    covariates = analysis["getDbCohortMethodDataArgs"]["covariateSettings"]
    for holder in (matching, strata):
        for key in ("stratificationColumns", "stratificationCovariateIds"):
            holder[key].must_be_unused("Matches and strata are by the score alone")
    balance = [analysis[key] for key in ("computeSharedCovariateBalanceArgs", "computeCovariateBalanceArgs")]
    if matching and strata:
        raise Unstatable("It both matches and stratifies on the score.")
    if not matching and not (strata and model["stratified"].flag()):
        if model["stratified"].flag():
            raise Unstatable("Its outcome model is stratified, but it makes no strata (stratified).")
        model["stratified"].same("adjust")
        for setting in (covariates, pair["excludedCovariateConceptIds"], pair["includedCovariateConceptIds"], strata):
            setting.idle("nothing is adjusted for.")
        for setting in (*balance, covariates) if any(balance) else ():
            setting.differs("With no propensity score, balance is judged on sex, age and year alone.")
        if score:
            score.left_out("The outcome model does not use the score, so none is fitted, and equipoise is not judged.")
        return {"adjust": "none"}
    for setting in balance:
        setting.differs("Balance is always judged, once for all outcomes, on everyone and on all our covariates.")
    keys = _matching(matching, model["stratified"]) if matching else _stratification(strata, model["stratified"])
    keys["penalty"] = _penalty(score)
    return {"adjust": "propensity", "propensity": keys | _excluded(pair, covariates, score, of_arms)}
