// A view is what the reader sees: a section, a choice and the filters. The address holds all of it after its "#",
// as in #outcome?outcome=gbs&exposure=flu&analysis=sccs. `address` in page.py writes links in the same form.

function viewOf(hash) {
  const [section, ...query] = hash.replace(/^#/, "").split("?");
  return { ...Object.fromEntries(new URLSearchParams(query.join("?"))), section };
}

function addressOf({ section, ...keys }) {
  const query = String(new URLSearchParams(Object.entries(keys).filter(([, value]) => value !== undefined)));
  return `#${section}${query && "?"}${query}`;
}

// With no choice in its address, a report opens on the first outcome that its summary links to.
const leadingLink = document.querySelector('#headlines a[href*="?"]') ?? document.querySelector('#overview a[href*="?"]');
const leadingView = viewOf(leadingLink?.hash ?? "");

function choiceOf(view) {
  const usual = (key) => leadingView[key] ?? (optionsOf(key).find((o) => o.defaultSelected) ?? optionsOf(key)[0])?.value;
  const outcome = view.outcome ?? usual("outcome");
  const exposure = view.exposure ?? usual("exposure");
  return { outcome, exposure, analysis: view.analysis ?? primaryFor({ exposure, outcome }) ?? usual("analysis") };
}

// The keys of a view that name nothing in this report, as when a link was cut short or is to another study.
function unknownKeys(view) {
  const isKnown = (key) => {
    if (key === "section") return !view.section || document.getElementById(view.section);
    if (CHOICE_KEYS.includes(key)) return optionOf(key, view[key]);
    return filterControls.some((control) => control.dataset.filter === key);
  };
  return Object.keys(view).filter((key) => view[key] !== undefined && !isKnown(key));
}

// The view without what is not a choice and is unknown. An unknown choice stays until the reader makes another.
function carriedOver(view) {
  const dropped = unknownKeys(view).filter((key) => !CHOICE_KEYS.includes(key));
  return Object.fromEntries(Object.entries(view).filter(([key]) => !dropped.includes(key)));
}
