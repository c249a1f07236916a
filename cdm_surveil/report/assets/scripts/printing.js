// Printing the whole report, or one alert on one sheet.

// In pixels, between the margins of print.css: A4 is upright for an alert, and on its side for the rest,
// whose plots that file shrinks.
const UPRIGHT_WIDTH = 700;
const SIDEWAYS_WIDTH = 1028 / 0.85;
const PRINTED_GAP = 16;

let printing = false;

// A plot is drawn for the paper, so a phone and a wide screen print the same.
function printedWidth(plot) {
  const width = plot.closest(".alert-page") ? UPRIGHT_WIDTH : SIDEWAYS_WIDTH;
  return plot.matches(":only-child") ? width : (width - PRINTED_GAP) / 2;
}

function untilPrinted(undo) {
  addEventListener("afterprint", undo, { once: true });
}

function printAlone(article) {
  const marked = [document.body, article];
  marked.forEach((node) => node.classList.add("alone"));
  untilPrinted(() => marked.forEach((node) => node.classList.remove("alone")));
  print();
}

function prepareForPaper() {
  printing = true;
  fitPlots(printedWidth);
  // Paper cannot be unfolded, and the summary must be whole.
  const folded = all("#summary details:not([open])");
  folded.forEach((details) => details.toggleAttribute("open", true));
  untilPrinted(() => {
    printing = false;
    folded.forEach((details) => details.toggleAttribute("open", false));
    requestAnimationFrame(() => fitPlots());
  });
}
