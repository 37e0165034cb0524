// Where things lie, and the user's place in the run. Only the rows in view are drawn, so a long run costs no more.

const rowsInView = () => (scroller.clientHeight - HEAD) / rowHeight;
const hiddenRows = () => Math.max(0, view.rowCount + 1 - rowsInView());
const scrollRange = () => scroller.scrollHeight - scroller.clientHeight;
const topRow = () => (scrollRange() > 0 ? (scroller.scrollTop / scrollRange()) * hiddenRows() : 0);

function laneWidth() {
  return Math.min(WIDEST_LANE, Math.max(NARROWEST_LANE, (scroller.clientWidth - GUTTER) / (view.lanes.length + 0.5)));
}

function resize() {
  byId("extent").style.height = `${Math.min(TALLEST, HEAD + (view.rowCount + 1) * rowHeight)}px`;
  byId("extent").style.width = `${Math.floor(GUTTER + (view.lanes.length + 0.5) * laneWidth()) - 1}px`;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
}

// What the user is looking at: a place in the run, so many pixels below the heading, and a node so many pixels from the
// left. Only the user moves it, so it outlasts a filter that has nothing there.
let focus = { place: -1, down: USUAL, node: 0, across: null };
// Where the page itself has last scrolled to.
let scrolledTo = [0, 0];

function returnToPlace() {
  resize();
  const row = Math.min(rowAt(focus.place), view.rowCount - 1) + 1 - focus.down / rowHeight;
  scroller.scrollTop = hiddenRows() ? (row / hiddenRows()) * scrollRange() : 0;
  const lane = firstThat(view.lanes.length, (lane) => view.lanes[lane] >= focus.node);
  scroller.scrollLeft = focus.across === null ? 0 : GUTTER + (lane + 0.5) * laneWidth() - focus.across;
  scrolledTo = [scroller.scrollTop, scroller.scrollLeft];
  draw();
}

/** Take the place from the chosen thing if that is in view, or else from the row so many pixels down. */
function notePlace(down = null) {
  if (!view.rowCount) return;
  const { x, y } = frame(), isInView = (thing) => {
    const pixel = y(rowAt(placeOf(thing)));
    return isShown(thing) && pixel > HEAD && pixel < scroller.clientHeight;
  };
  const thing = down === null && chosen && isInView(chosen) ? chosen : null;
  const row = thing ? rowAt(placeOf(thing)) : Math.min(Math.floor(topRow() + (down ?? 0) / rowHeight), view.rowCount - 1);
  const node = thing ? laneNode(thing) : view.lanes.find((node) => x(node) > GUTTER) ?? view.lanes[0];
  focus = { place: view.placeOfRow[row], down: y(row) - HEAD, node, across: x(node) };
}

function onScroll() {
  if (scroller.scrollTop === scrolledTo[0] && scroller.scrollLeft === scrolledTo[1]) return;
  scrolledTo = [];
  notePlace();
  draw();
  remember();
}

function zoom(factor, down = null) {
  if (down !== null) notePlace(down);
  rowHeight = Math.min(HIGHEST, Math.max(LOWEST, rowHeight * factor));
  returnToPlace();
  remember();
}

/** Scroll, down and sideways, only as far as it takes to see a thing and the start of its label. */
function bringIntoView(thing) {
  const { x, y } = frame(), node = laneNode(thing), height = scroller.clientHeight - HEAD;
  const down = y(rowAt(placeOf(thing))) - HEAD, room = Math.min(WIDEST_LANE, (scroller.clientWidth - GUTTER) * 0.6);
  focus = {
    place: placeOf(thing),
    down: down >= USUAL && down <= height - 2 * USUAL ? down : height / 3,
    node,
    across: Math.max(GUTTER + NARROWEST_LANE / 2, Math.min(x(node), scroller.clientWidth - room)),
  };
  returnToPlace();
}

/** Where things lie now, and which messages and marks are in view. */
function frame() {
  const top = topRow(), bottom = top + rowsInView(), width = laneWidth(), left = GUTTER - scroller.scrollLeft;
  const start = firstThat(view.shown.length, (index) => view.reach[index] >= top - 1);
  const stop = firstThat(view.shown.length, (index) => startRow(view.shown[index]) > bottom);
  const markIndex = (row) => firstThat(view.markRows.length, (index) => view.markRows[index] >= row);
  return {
    x: (node) => left + (view.laneOf.get(node) + 0.5) * width,
    y: (row) => HEAD + (row + 1 - top) * rowHeight,
    width,
    visible: view.shown.slice(start, stop),
    visibleMarks: range(markIndex(top - 1), markIndex(bottom)),
  };
}
