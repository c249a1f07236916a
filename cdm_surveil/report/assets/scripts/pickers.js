// The drop-downs that choose an exposure, an analysis and an outcome. Those of one kind always agree.

const CHOICE_KEYS = ["outcome", "exposure", "analysis"];

function primaryFor({ exposure, outcome }) {
  const option = all("[data-primaries]").find((each) => each.value === exposure);
  const primaries = new Map(Object.entries(JSON.parse(option?.dataset.primaries ?? "{}")));
  return primaries.get(outcome) ?? primaries.get("");
}

function hasOutcomePage({ exposure, analysis, outcome }) {
  return panelKey("outcome", [exposure, analysis, outcome]) in panels;
}

// The analysis in which to open the next outcome or exposure. Outcomes have their own risk windows, each window is an
// analysis of its own, and exposures can differ in their analyses. So a reader in the primary analysis stays in it, and
// any other keeps to the same entry of the protocol.
function analysisToOpen(choice, next) {
  const primary = primaryFor(next);
  const entryOf = (analysis) => optionOf("analysis", analysis)?.dataset.entry;
  const analyses = [primary, ...optionsOf("analysis").map((option) => option.value)];
  const preferred = [
    choice.analysis === primaryFor(choice) ? primary : choice.analysis,
    ...analyses.filter((analysis) => entryOf(analysis) === entryOf(choice.analysis)),
    ...analyses,
  ];
  return preferred.find((analysis) => hasOutcomePage({ ...next, analysis })) ?? primary;
}

function choiceAfter(choice, select) {
  const key = select.dataset.select;
  const next = { ...choice, [key]: select.value };
  // Exposures with the same analyses have the same pages, and then the analysis stays.
  const exposuresDiffer = primaryFor(choice) !== primaryFor(next) || hasOutcomePage(choice) !== hasOutcomePage(next);
  if (key === "outcome" || (key === "exposure" && exposuresDiffer)) next.analysis = analysisToOpen(choice, next);
  return next;
}

function showChoice(choice) {
  // An id that this report does not have leaves its drop-down blank.
  for (const select of all("[data-select]")) select.value = choice[select.dataset.select];
  const primary = primaryFor(choice);
  for (const option of all("#outcome [data-select=analysis] option")) {
    option.textContent = (option.value === primary ? "Primary: " : "") + option.dataset.name;
    option.disabled = !hasOutcomePage({ ...choice, analysis: option.value });
  }
}
