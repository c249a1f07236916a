// A panel shows the text, tables and figures that page.py stored for the chosen exposure, analysis and outcome.

const { panels, parts } = JSON.parse(document.getElementById("data").textContent);
// The captions of the folded tables that are open, so that they stay open as the reader compares analyses.
const unfolded = new Set();
// Such as 2.02 (0.12 to 8.90), which a narrow table must not break over four lines.
const FIGURE_OR_DATE = /^\d.{0,24}$/;

// A report's ids of one kind, such as its outcomes, are the options of that kind's drop-down.
function optionsOf(key) {
  return [...(document.querySelector(`[data-select=${key}]`)?.options ?? [])];
}

function optionOf(key, id) {
  return optionsOf(key).find((option) => option.value === id);
}

function panelKey(name, ids) {
  return [name, ...ids].join("\n");
}

function addFold(caption, panel) {
  const details = element("details", panel);
  details.open = unfolded.has(caption);
  element("summary", details, caption).addEventListener("click", () => {
    if (details.open) unfolded.delete(caption);
    else unfolded.add(caption);
  });
  return details;
}

function addTable(item, panel) {
  const frame = element("div", item.folded ? addFold(item.caption, panel) : panel);
  frame.className = "scroll";
  const table = element("table", frame);
  table.className = "sortable";
  if (!item.folded) element("caption", table, item.caption);
  const head = element("tr", element("thead", table));
  parts[item.head].forEach((name) => element("th", head, name));
  const body = element("tbody", table);
  for (const row of item.rows) {
    const line = element("tr", body);
    for (const text of parts[row]) element("td", line, text).classList.toggle("short", FIGURE_OR_DATE.test(text));
  }
  setUpTable(table);
}

function addItem(item, panel) {
  if (item.traces) {
    const data = item.traces.map(([style, x, y]) => ({ ...parts[style], x: parts[x], y: parts[y] }));
    addPlot({ data, layout: parts[item.layout] }, panel);
  } else if (item.head !== undefined) {
    addTable(item, panel);
  } else {
    element(item.heading ? "h3" : "p", panel, item.heading ?? item.text);
  }
}

function fillPanel(panel, choice) {
  const keys = panel.dataset.keys.split(" ").filter(Boolean);
  const key = panelKey(panel.dataset.panel, keys.map((name) => choice[name]));
  if (panel.dataset.showing === key) return;
  panel.dataset.showing = key;
  all(".plot", panel).forEach((plot) => Plotly.purge(plot));
  all(".scroll, table", panel).forEach((node) => frameWatcher.unobserve(node));
  panel.replaceChildren();
  const items = (panels[key] ?? []).map((part) => parts[part]);
  items.forEach((item) => addItem(item, panel));
  if (items.length || !panel.dataset.missing) return;
  const wanted = keys.find((name) => !optionOf(name, choice[name]));
  element("p", panel, wanted ? `Choose an ${wanted} from the list.` : panel.dataset.missing);
}
