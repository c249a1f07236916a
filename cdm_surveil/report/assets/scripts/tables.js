// Tables sort by a heading, keep their rows' names in sight, and can be scrolled by keyboard.

// With one of these as its second heading, a table needs two columns to name a row.
const NAMING_HEADINGS = ["Exposure", "Outcome", "Analysis"];

// A cell's first number, after any symbol. Dates and words sort as text.
function sortKey(cell) {
  const text = cell.textContent.trim();
  const number = /^[^\p{L}\d\u221e]*?(-?[\d,]*\.?\d+|\u221e)(?!-)/u.exec(text);
  if (!number || /^\d{4}-/.test(text)) return text;
  return number[1] === "\u221e" ? Infinity : parseFloat(number[1].replaceAll(",", ""));
}

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  all("thead th", table).forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = all("tbody tr", table).map((row) => [sortKey(row.cells[heading.cellIndex] ?? row), row]);
  rows.sort(([a], [b]) => {
    // Cells with no number come last, either way.
    if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
    return sign * (typeof a === "number" ? (a > b) - (a < b) : a.localeCompare(b));
  });
  table.tBodies[0].append(...rows.map(([, row]) => row));
}

function makeSortable(heading) {
  const words = [...heading.childNodes];
  const button = element("button", heading);
  button.type = "button";
  button.append(...words);
  heading.addEventListener("click", () => sortBy(heading));
}

// On a narrow screen a row is a card, and each cell repeats its heading.
function labelCells(table, headings) {
  table.classList.add("cards");
  for (const cell of all("tbody td:not([colspan])", table)) {
    cell.dataset.label = headings[cell.cellIndex]?.textContent ?? "";
  }
}

function nameOfTable(table) {
  const name = table.caption
    ?? table.closest("details")?.querySelector("summary")
    ?? table.closest("section").querySelector("h1, h2");
  return name.textContent;
}

// Tells the style sheet what the sticky cells cover, and makes the frame a Tab stop while it has something to scroll.
function fitFrame(frame) {
  const table = frame.querySelector("table");
  const [first, second] = table.rows[0]?.cells ?? [];
  const firstWidth = first?.getBoundingClientRect().width ?? 0;
  const secondWidth = table.classList.contains("two-names") ? second.offsetWidth : 0;
  setLength(frame, "--first-column", firstWidth);
  setLength(frame, "--names", firstWidth + secondWidth);
  setLength(frame, "--headings", table.tHead?.offsetHeight ?? 0);
  const scrolls = frame.scrollWidth > frame.clientWidth || frame.scrollHeight > frame.clientHeight;
  // A grid scrolls as its arrow keys move.
  frame.tabIndex = scrolls && table.getAttribute("role") !== "grid" ? 0 : -1;
}

const frameWatcher = new ResizeObserver((changes) => {
  const frames = changes.map(({ target }) => target.closest(".scroll"));
  frames.filter((frame) => frame.isConnected).forEach(fitFrame);
});

function setUpTable(table) {
  const headings = all("thead th", table);
  if (NAMING_HEADINGS.includes(headings[1]?.textContent)) table.classList.add("two-names");
  if (table.matches(".sortable")) headings.forEach(makeSortable);
  else if (headings.length && table.matches(":is(#summary, .alert-page) table:not(#overview)")) labelCells(table, headings);
  const frame = table.closest(".scroll");
  if (!frame) return;
  frame.setAttribute("role", "group");
  frame.setAttribute("aria-label", nameOfTable(table));
  frameWatcher.observe(frame);
  frameWatcher.observe(table);
}
