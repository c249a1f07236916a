"""The propensity model: what is kept out of it, and the penalty that cross-validation chooses."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

from cdm_surveil import monitor_study, run_study
from cdm_surveil.designs.cohorts.score import fit_score
from cdm_surveil.document.concepts import Listed, concept_lists
from tests.support.cdm import OTHER_VACCINE, START, VACCINE, study
from tests.support.confounded import Confounded
from tests.support.records import Rows

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
COX = {"design": "cox", "risk": [1, 10], "adjust": "propensity", "comparator": {"id": "b", "concepts": [OTHER_VACCINE]}}


def concepts_in(balance):
    return sorted(int(name.split("(")[1][:-1]) for name in balance["covariate"] if name.startswith("Concept"))


@pytest.mark.slow
def test_excluded_concepts_are_in_neither_the_score_nor_the_balance(load):
    rows = Rows(40)
    rows.concept(500, "Procedure")
    rows.concept(501, "Procedure", parent=500)
    for person in range(1, 41):
        rows.record("condition", person, 400 + person % 3, -5)
        rows.record("drug", person, VACCINE + person % 2, 5)
        if person % 2 == 0:
            rows.record("procedure", person, 501, 4)
    kept_out = [{}, {"exclude_concepts": [500, 999]}, {"exclude_concepts": [500, 400], "descendants": False}]
    protocol = study(*(COX | {"propensity": settings} for settings in kept_out))
    results = run_study(protocol, **load(rows.frames()))
    assert any("missing from the vocabulary" in each and "999" in each for each in results.facts.cautions)
    found = [concepts_in(results["balance"].filter(analysis=name)) for name in ("a1", "a2")]
    # The code for giving the drug decides the arm, so with it nobody is matched.
    assert results["cohort_sizes"].filter(arm="exposed")["compared"].to_list() == [0, 20, 0]
    assert found == [[400, 401, 402], [401, 402, 501]]
    lists = {each.heading: list(each.items) for each in concept_lists(protocol)}
    assert lists["Kept out of the propensity score of a2"] == [Listed("Excluded", 500), Listed("Excluded", 400)]


def simulated(entries, effects, seed):
    random = np.random.default_rng(seed)
    features = (random.random((entries, len(effects))) < 0.3).astype(float)
    return features, (random.random(entries) < expit((features - 0.3) @ effects)).astype(np.int64)


def laplace_mode(features, arm, variance):
    """The intercept and coefficients under Cyclops's prior, each coefficient split into two parts of 0 or more."""
    rate = np.sqrt(2 / variance)
    design = np.column_stack([np.ones(len(arm)), features, -features])

    def objective(parts):
        logits = design @ parts
        value = np.sum(np.logaddexp(0, logits) - arm * logits) + rate * parts[1:].sum()
        return value, design.T @ (expit(logits) - arm) + rate * (np.arange(len(parts)) > 0)

    bounds = [(None, None)] + [(0, None)] * (design.shape[1] - 1)
    parts = minimize(objective, np.zeros(design.shape[1]), jac=True, bounds=bounds, method="L-BFGS-B").x
    return parts[0], np.subtract(*np.split(parts[1:], 2))


@pytest.mark.slow
@threadpool_limits.wrap(1)
@pytest.mark.parametrize("effects", [[2, -2, 1] + [0] * 27, [1.5, -1.5] * 15, [0] * 30], ids=["few", "many", "none"])
def test_cross_validation_against_a_search_of_every_penalty_with_another_optimiser(effects):
    features, arm = simulated(600, np.array(effects), seed=0)
    fold = np.zeros(len(arm), dtype=int)
    for each in (0, 1):
        fold[arm == each] = np.arange((arm == each).sum()) % 10
    losses = dict.fromkeys(2.0 ** np.arange(-3, 8), 0.0)
    for penalty in losses:
        for held_out in (fold == number for number in range(10)):
            intercept, coefficients = laplace_mode(features[~held_out], arm[~held_out], variance=2 / penalty**2)
            chances = expit(features[held_out] @ coefficients + intercept)
            losses[penalty] -= np.log(np.where(arm[held_out], chances, 1 - chances)).sum()
    score = fit_score(sparse.csr_array(features), arm, np.ones(len(arm), dtype=bool), "cross_validation")
    # Penalties that leave no terms tie, so it is their losses that are compared.
    assert losses[score.penalty] == pytest.approx(min(losses.values()), abs=0.01)
    _, coefficients = laplace_mode(features, arm, variance=2 / score.penalty**2)
    assert score.coefficients == pytest.approx(coefficients, abs=0.05)


@pytest.mark.parametrize(("exposed", "comparators"), [(1, 1), (1, 9), (2, 5), (6, 6), (3, 40)])
def test_cross_validation_with_a_handful_of_people(exposed, comparators):
    arm = np.repeat([1, 0], [exposed, comparators])
    features = sparse.csr_array(np.column_stack([np.ones(len(arm)), 1 - arm]))
    everyone = np.ones(len(arm), dtype=bool)
    logits = fit_score(features, arm, everyone, "cross_validation").logits(features, everyone)
    assert np.isfinite(logits).all()
    # One person cannot be both fitted and held out. With more, a feature that decides the arm is found.
    assert (logits[0] > logits[-1] + 1) == (exposed > 1)


@pytest.mark.slow
@pytest.mark.parametrize("people", [40, 4000])
def test_a_live_look_chooses_the_penalty_of_hindsight_and_a_harm_is_found(people, load_into, tmp_path):
    world = Confounded(people=people, ratios=(4, 1), rate=0.05, log_odds=-1)
    protocol = world.protocol({"chosen": {"adjust": "propensity", "propensity": {"penalty": "cross_validation"}}})
    db = load_into("parquet", world.frames(np.random.default_rng(0)))
    for day in (89, 149):
        live = monitor_study(protocol, **db, out=tmp_path / "live", as_of=START + timedelta(day), jobs=1).results
    columns = pl.col("outcome", "look", "doses", "observed", "expected", "log_rr", "alert")
    hindsight = run_study(protocol, **db, jobs=1)
    assert_frame_equal(live.estimates.select(columns), hindsight.estimates.select(columns), check_row_order=False)
    if people > 40:
        assert hindsight.alerts()["outcome"].to_list() == ["o0"]


def test_a_model_is_used_again_only_for_the_same_data_and_penalty():
    features, arm = simulated(200, np.array([2, -2, 0]), seed=1)
    everyone = np.ones(len(arm), dtype=bool)
    first = fit_score(sparse.csr_array(features), arm, everyone, 3.0)
    assert fit_score(sparse.csr_array(features), arm, everyone, 3.0) is first
    for other in ((features, 1 - arm, 3.0), (features[:, ::-1], arm, 3.0), (features, arm, 30.0)):
        score = fit_score(sparse.csr_array(other[0]), other[1], everyone, other[2])
        assert score.coefficients[0] < first.coefficients[0] / 2
