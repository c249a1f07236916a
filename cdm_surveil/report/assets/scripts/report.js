// Starts the page, and keeps it in step with its address: every control changes the address, and then shows that.

const header = document.querySelector("header");
const sectionLinks = all('a[href^="#"]:not([href*="?"])');
// The link by which the reader left each address, so that Back returns the keyboard to it.
const linkFrom = new Map();

function currentView() {
  return viewOf(location.hash);
}

function warnOfUnknown(view, unknown) {
  const notice = document.getElementById("unknown");
  const names = unknown.map((key) => `${key} \u201c${view[key].slice(0, 60)}\u201d`);
  notice.textContent = unknown.length ? `The address asks for what this report does not have: ${names.join(", ")}.` : "";
  notice.hidden = !unknown.length;
}

function measureHeader() {
  setLength(document.documentElement, "--header", header.offsetHeight);
}

function show(view) {
  const unknown = unknownKeys(view);
  const choice = choiceOf(view);
  // A misspelt key may have been meant for the outcome, and the leading one must not pass for it.
  if (unknown.some((key) => key !== "section" && !CHOICE_KEYS.includes(key))) choice.outcome = view.outcome;
  warnOfUnknown(view, unknown);
  measureHeader();
  showChoice(choice);
  showFiltered(view);
  all("[data-panel]").forEach((panel) => fillPanel(panel, choice));
  fitPlots();
  // A link to a section keeps the choice, even when it is copied or opened in a new tab.
  const kept = carriedOver(view);
  for (const link of sectionLinks) link.setAttribute("href", addressOf({ ...kept, section: viewOf(link.hash).section }));
}

// Browsers misplace the reader on a page that is drawn after it loads, so the history holds the place instead.
function notePlace() {
  history.replaceState({ place: scrollY }, "");
}

function go(changes, { replace = false } = {}) {
  const view = { ...carriedOver(currentView()), ...changes };
  const address = addressOf(view);
  const isNewEntry = !replace && address !== location.hash;
  if (isNewEntry) notePlace();
  show(view);
  if (isNewEntry) history.pushState({ place: scrollY }, "", address);
  else history.replaceState({ place: scrollY }, "", address);
}

// The browser does this for a plain anchor, but knows no element by a name with "?" in it.
function goToSection() {
  const section = document.getElementById(currentView().section);
  if (!section) return;
  if (!section.hasAttribute("tabindex")) section.tabIndex = -1;
  section.focus({ preventScroll: true });
  section.scrollIntoView();
}

function arrive() {
  show(currentView());
  if (history.state) {
    scrollTo(0, history.state.place);
    linkFrom.get(location.hash)?.focus({ preventScroll: true });
  } else {
    goToSection();
  }
}

function followLink(event) {
  const link = event.target.closest('a[href^="#"]');
  // With a key held down, the browser opens the link elsewhere.
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  linkFrom.set(location.hash, link);
  go(viewOf(link.hash));
  goToSection();
  notePlace();
}

// Browsers leave a control where it is if any of it is in the window, even under the header or a sticky cell.
function revealFocus({ target }) {
  if (!target.matches('main :focus-visible:not([tabindex="-1"])')) return;
  const fits = target.offsetHeight < innerHeight - header.offsetHeight;
  target.scrollIntoView({ block: fits ? "nearest" : "start", inline: "nearest" });
}

all("table").forEach(setUpTable);
all("#results, #overview").forEach(setUpGrid);
for (const select of all("[data-select]")) {
  const section = select.closest("section").id;
  select.addEventListener("change", () => go({ section, ...choiceAfter(choiceOf(currentView()), select) }));
}
for (const control of filterControls) {
  // Back should not undo a search letter by letter.
  control.addEventListener("input", () => go({ section: "grid", ...readFilters() }, { replace: true }));
}
for (const button of all("[data-print]")) {
  button.addEventListener("click", () => printAlone(button.closest("article")));
}
document.addEventListener("click", followLink);
document.addEventListener("keyup", (event) => event.key === "Tab" && revealFocus(event));
history.scrollRestoration = "manual";
addEventListener("scrollend", notePlace);
addEventListener("popstate", arrive);
addEventListener("beforeprint", prepareForPaper);
addEventListener("resize", () => {
  measureHeader();
  if (!printing) fitPlots();
});
arrive();
document.body.dataset.ready = "true";
