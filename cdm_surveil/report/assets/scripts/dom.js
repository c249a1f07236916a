// What all the scripts use. page.py joins them into one, in order, so each sees the names of those before it.

function all(selector, root = document) {
  return [...root.querySelectorAll(selector)];
}

// Text goes in as text, never as HTML, since names come from the protocol and the database.
function element(tag, parent, text) {
  const node = parent.appendChild(document.createElement(tag));
  if (text !== undefined) node.textContent = text;
  return node;
}

// Gives the style sheet a length that only the laid-out page knows.
function setLength(node, name, pixels) {
  node.style.setProperty(name, `${pixels}px`);
}
