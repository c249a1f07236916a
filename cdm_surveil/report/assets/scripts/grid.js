// A grid has thousands of links, so it is one Tab stop, and the arrow keys move within it.

const ROWS_A_PAGE = 10;

function controlOf(cell) {
  return cell.querySelector("a, button") ?? cell;
}

function tabStopOf(grid) {
  return grid.querySelector('[tabindex="0"]');
}

function moveTabStop(grid, cell) {
  tabStopOf(grid)?.setAttribute("tabindex", "-1");
  controlOf(cell).tabIndex = 0;
}

// If a filter has hidden the Tab stop, the heading of its column takes over.
function keepTabStopInSight(grid) {
  const cell = tabStopOf(grid).closest("td, th");
  if (cell.parentElement.hidden) moveTabStop(grid, grid.rows[0].cells[cell.cellIndex]);
}

// The cell that a key leads to, or null if it is not the grid's key. Rows are read afresh, as sorted and filtered.
function cellAfterKey(grid, cell, event) {
  const rows = [...grid.rows].filter((row) => !row.hidden);
  const row = rows.indexOf(cell.parentElement);
  const column = cell.cellIndex;
  const lastRow = rows.length - 1;
  const lastColumn = cell.parentElement.cells.length - 1;
  const place = {
    ArrowLeft: [row, column - 1],
    ArrowRight: [row, column + 1],
    ArrowUp: [row - 1, column],
    ArrowDown: [row + 1, column],
    PageUp: [row - ROWS_A_PAGE, column],
    PageDown: [row + ROWS_A_PAGE, column],
    Home: [event.ctrlKey ? 0 : row, 0],
    End: [event.ctrlKey ? lastRow : row, lastColumn],
  }[event.key];
  // Alt or Command with an arrow is the browser's Back or Forward.
  if (!place || event.altKey || event.metaKey) return null;
  const within = (index, last) => Math.max(0, Math.min(index, last));
  return rows[within(place[0], lastRow)].cells[within(place[1], lastColumn)];
}

function setUpGrid(grid) {
  grid.setAttribute("role", "grid");
  grid.setAttribute("aria-label", nameOfTable(grid));
  all("a, button", grid).forEach((control) => control.setAttribute("tabindex", "-1"));
  moveTabStop(grid, grid.rows[0].cells[0]);
  grid.addEventListener("focusin", (event) => moveTabStop(grid, event.target.closest("td, th")));
  grid.addEventListener("keydown", (event) => {
    const next = cellAfterKey(grid, event.target.closest("td, th"), event);
    if (!next) return;
    event.preventDefault();
    moveTabStop(grid, next);
    controlOf(next).focus({ preventScroll: true });
    next.scrollIntoView({ block: "nearest", inline: "nearest" });
  });
}
