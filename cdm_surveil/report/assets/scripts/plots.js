// Figures, fitted to the width that they have. Plotly wraps no text, so that is done here.

const LINE_HEIGHT = 1.3;
// Beyond this share of a forest plot's width, labels go above their rows.
const MOST_FOR_LABELS = 0.4;
// In pixels: a forest row without its label, and a legend's entry.
const FOREST_ROW = 36;
const LEGEND_ROW = 19;
const NARROW_PLOT = 420;

const figureOfPlot = new WeakMap();
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, font) {
  ruler.font = `${font.size}px ${font.family}`;
  return ruler.measureText(text).width;
}

function wrap(text, font, width) {
  const lines = [""];
  for (const word of text.split(/(?<= )/)) {
    if (lines.at(-1) && textWidth(lines.at(-1) + word.trimEnd(), font) > width) lines.push("");
    lines[lines.length - 1] += word;
  }
  return lines;
}

// Wraps a title, and returns the height that this adds.
function wrapTitle(title, font, width) {
  if (!title?.text) return 0;
  const lines = wrap(title.text, font, width);
  title.text = lines.join("<br>");
  return (lines.length - 1) * font.size * LINE_HEIGHT;
}

function wrapTitles(layout) {
  const above = wrapTitle(layout.title, { ...layout.font, ...layout.title.font }, layout.width - 12);
  // Plotly's axis titles are larger than its other text, and are centred on the axis, which starts after the labels.
  const axisFont = { ...layout.font, size: 1.2 * layout.font.size, ...layout.xaxis.title?.font };
  const below = wrapTitle(layout.xaxis.title, axisFont, layout.width - layout.margin.l - layout.margin.r - 10);
  if (above) Object.assign(layout.title, { yref: "container", yanchor: "top", y: 1, pad: { t: 22 } });
  layout.margin.t += above;
  layout.height += above + below;
}

function labelsCrowdForest(layout) {
  const lines = layout.yaxis.ticktext.flatMap((label) => label.split("<br>"));
  return lines.some((line) => textWidth(line, layout.font) > MOST_FOR_LABELS * layout.width);
}

function putLabelsAboveRows({ data, layout }) {
  const labels = layout.yaxis.ticktext.map((label) => {
    const unwrapped = label.replaceAll("-<br>", "-").replaceAll("<br>", " ");
    return wrap(unwrapped, layout.font, layout.width - 30);
  });
  const labelHeight = Math.max(...labels.map((lines) => lines.length)) * layout.font.size * LINE_HEIGHT;
  const rowHeight = labelHeight + FOREST_ROW;
  // Rows are taller now, so a row's two intervals are drawn together again.
  const closer = (y) => Math.round(y) + (y - Math.round(y)) * FOREST_ROW / rowHeight;
  for (const trace of data) trace.y = trace.y.map((y) => (y === null ? null : closer(y)));
  const halfRow = FOREST_ROW / 2 / rowHeight;
  layout.annotations = labels.map((lines, row) => ({
    text: lines.join("<br>"),
    xref: "paper",
    x: 0,
    xanchor: "left",
    y: row - 0.6 * halfRow,
    yanchor: "bottom",
    align: "left",
    showarrow: false,
    bgcolor: "white",
  }));
  Object.assign(layout.yaxis, { visible: false, range: [labels.length - 1 + halfRow, halfRow - 1] });
  layout.margin.l = 10;
  layout.height = 130 + labels.length * rowHeight;
}

// A narrow legend has one entry a line, which would otherwise come out of the plot's own height.
function makeRoomForLegend({ data, layout }) {
  if (!layout.showlegend) return;
  const entries = data.filter((trace) => trace.showlegend !== false).length;
  layout.height += LEGEND_ROW * Math.max(entries - 2, 0);
}

function drawPlot(plot, width) {
  const figure = structuredClone(figureOfPlot.get(plot));
  const { data, layout } = figure;
  layout.width = width;
  // A drag or a swipe moves the page. A reader with a mouse can turn zooming on by its button.
  layout.dragmode = false;
  // An alert's figures keep their height, since they share one printed sheet.
  if (!plot.closest(".alert-page")) {
    if (layout.meta?.forest && labelsCrowdForest(layout)) putLabelsAboveRows(figure);
    if (width < NARROW_PLOT) makeRoomForLegend(figure);
  }
  wrapTitles(layout);
  const zooming = matchMedia("(pointer: coarse)").matches ? [] : ["zoom2d", "resetScale2d"];
  const config = { displaylogo: false, showAxisDragHandles: false, modeBarButtons: [["toImage", ...zooming]] };
  plot.dataset.width = width;
  Plotly.newPlot(plot, data, layout, config);
}

// Draws each plot that is new, or whose width has changed.
function fitPlots(widthOf = (plot) => plot.clientWidth) {
  // All are measured first, since each drawing would make the browser lay the page out again.
  const widths = all(".plot").map((plot) => [plot, widthOf(plot)]);
  for (const [plot, width] of widths) {
    if (width && width !== Number(plot.dataset.width)) drawPlot(plot, width);
  }
}

// Makes a figure's place. `fitPlots` draws it, once its neighbours have settled its width.
function addPlot(figure, panel) {
  const plot = element("div", panel);
  plot.className = "plot";
  plot.setAttribute("role", "figure");
  plot.setAttribute("aria-label", figure.layout.title.text);
  figureOfPlot.set(plot, figure);
}
