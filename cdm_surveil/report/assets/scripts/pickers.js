// The drop-downs that choose an exposure, an analysis and an outcome. Those of one kind always agree.

const CHOICE_KEYS = ["outcome", "exposure", "analysis"];

function primaryFor(outcome) {
  return optionOf("outcome", outcome)?.dataset.primary;
}

function hasOutcomePage({ exposure, analysis, outcome }) {
  return panelKey("outcome", [exposure, analysis, outcome]) in panels;
}

// The analysis in which to open another outcome. Outcomes have their own risk windows, and each window is an analysis
// of its own. So a reader in the primary analysis stays in it, and any other keeps to the same entry of the protocol.
function analysisToOpen(choice, outcome) {
  const primary = primaryFor(outcome);
  const entryOf = (analysis) => optionOf("analysis", analysis)?.dataset.entry;
  const analyses = [primary, ...optionsOf("analysis").map((option) => option.value)];
  const preferred = [
    choice.analysis === primaryFor(choice.outcome) ? primary : choice.analysis,
    ...analyses.filter((analysis) => entryOf(analysis) === entryOf(choice.analysis)),
    ...analyses,
  ];
  return preferred.find((analysis) => hasOutcomePage({ ...choice, analysis, outcome })) ?? primary;
}

function choiceAfter(choice, select) {
  const key = select.dataset.select;
  const next = { ...choice, [key]: select.value };
  if (key === "outcome") next.analysis = analysisToOpen(choice, select.value);
  return next;
}

function showChoice(choice) {
  // An id that this report does not have leaves its drop-down blank.
  for (const select of all("[data-select]")) select.value = choice[select.dataset.select];
  const primary = primaryFor(choice.outcome);
  for (const option of all("#outcome [data-select=analysis] option")) {
    option.textContent = (option.value === primary ? "Primary: " : "") + option.dataset.name;
    option.disabled = !hasOutcomePage({ ...choice, analysis: option.value });
  }
}
