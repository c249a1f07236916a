// The filters above the table of all results. Each control's `data-filter` is its key in the address.

const filterControls = all("[data-filter]");
// Letters whose marks Unicode does not take apart.
const PLAIN_LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ı: "i" };

// Lower case, with no accent or apostrophe, and one space for any other punctuation.
function plain(text) {
  return text
    .replace(/['\u2019\u02bc`\u00b4]/g, "")
    .normalize("NFKD")
    .toLowerCase()
    .replace(/\p{M}/gu, "")
    .replace(/./gu, (letter) => PLAIN_LETTERS[letter] ?? letter)
    .replace(/[^\p{L}\p{N}]+/gu, " ")
    .trim();
}

// A word may be any part of a name. A short number must be whole, or "dose 2" would find every id with a 2 in it.
function patternOf(word) {
  const start = /^\d{1,2}\b/.test(word) ? "(?<!\\d)" : "";
  const end = /\b\d{1,2}$/.test(word) ? "(?!\\d)" : "";
  return new RegExp(start + word + end);
}

const namesOfRows = new Map(all("#results tbody tr").map((row) => {
  const names = [row.cells[0].textContent, row.cells[1].textContent, row.dataset.outcome, row.dataset.exposure];
  return [row, names.map(plain).join("\n")];
}));

function filterValue(control) {
  if (control.type === "checkbox") return control.checked ? "yes" : "";
  return control.value;
}

function defaultFilterValue(control) {
  return control.querySelector("option[selected]")?.value ?? "";
}

// The filters as the address holds them: undefined where one is as the report opens.
function readFilters() {
  return Object.fromEntries(filterControls.map((control) => {
    const value = filterValue(control);
    return [control.dataset.filter, value === defaultFilterValue(control) ? undefined : value];
  }));
}

function setFilter(control, value = defaultFilterValue(control)) {
  // Setting what is already there would move the caret of a reader who is typing.
  if (filterValue(control) === value) return;
  if (control.type === "checkbox") control.checked = value === "yes";
  else control.value = value;
  if (control.selectedIndex === -1) control.value = defaultFilterValue(control);
}

function showFiltered(view) {
  const grid = document.getElementById("results");
  if (!grid) return;
  filterControls.forEach((control) => setFilter(control, view[control.dataset.filter]));
  const patterns = document.getElementById("find").value.split(/\s+/).map(plain).map(patternOf);
  const role = document.getElementById("show").value;
  const signalsOnly = document.getElementById("signals-only").checked;
  const newOnly = document.getElementById("new-only")?.checked;
  let found = 0;
  let shown = 0;
  for (const [row, names] of namesOfRows) {
    const matches = patterns.every((pattern) => pattern.test(names));
    row.hidden = !matches
      || (role !== "all" && row.dataset.role !== role)
      || (signalsOnly && !row.querySelector(".alert, .signal, .bayes"))
      || (newOnly && !row.querySelector(".new"));
    if (matches) found += 1;
    if (!row.hidden) shown += 1;
  }
  const hint = found && !shown ? `. The other filters hide ${found}.` : "";
  document.getElementById("shown").textContent = `${shown} of ${namesOfRows.size} rows${hint}`;
  keepTabStopInSight(grid);
}
