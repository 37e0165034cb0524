// The panel of details, and choosing what it shows.

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function describeMessage(message, panel) {
  const to = messages.to[message] < 0 ? "all" : nodes[messages.to[message]], stamp = messages.stamp[message];
  add(panel, "h2", `${kindOf(message) || "message"} #${message}, from ${nodes[messages.sender[message]]} to ${to}`);
  add(panel, "p", `Left at true time ${messages.time[message]} s, ${stamp ? `stamped ${stamp} ${stampUnit}` : "unstamped"}.`);
  if (messages.payload) add(panel, "pre", `Payload: ${messages.payload[message] || "none"}`);
  const table = add(panel, "table"), heading = add(table, "tr");
  for (const text of ["Node", "Fate", "After", ...(receptions.rssi ? ["dBm"] : []), `Stamp (${stampUnit})`]) add(heading, "th", text);
  for (const own of range(firstOf[message], firstOf[message + 1])) {
    const row = add(table, "tr", "", own in receptions.faults ? "fault" : "");
    const strength = receptions.rssi ? [receptions.rssi[own] ?? ""] : [];
    const other = receptions.other?.[own] >= 0 ? ` with #${receptions.other[own]}` : "";
    const cells = [nodes[receptions.node[own]], fates[receptions.fate[own]] + other, seconds(receptions.after[own])];
    for (const text of [...cells, ...strength, receptions.stamp[own]]) add(row, "td", text);
    if (own in receptions.faults) add(panel, "p", `Injected: ${receptions.faults[own][1]}.`, "fault");
  }
}

/** Show `{message}` or `{mark}` in the panel, or with null its hint. */
function describe(thing) {
  const panel = byId("detail");
  chosen = thing;
  panel.replaceChildren();
  if (!thing) add(panel, "p", "Choose a message or a report, by clicking or with the up and down keys.");
  else if (thing.message === undefined) {
    add(panel, "h2", `At true time ${marks.time[thing.mark]} s`);
    if (thing.mark === failing) add(panel, "p", "This is the report that fails.", "fault");
    add(panel, "p", marks.text[thing.mark], marks.isFault[thing.mark] ? "fault" : "");
  } else describeMessage(thing.message, panel);
}

function choose(thing) {
  describe(thing);
  bringIntoView(thing);
}

function chooseNearest(event) {
  const box = scroller.getBoundingClientRect(), px = event.clientX - box.left, py = event.clientY - box.top;
  if (px > scroller.clientWidth || py > scroller.clientHeight) return;
  const { x, y, visible, visibleMarks } = frame();
  let nearest = null, least = 30;
  const consider = (thing, x0, y0, x1, y1) => {
    const length = (x1 - x0) ** 2 + (y1 - y0) ** 2;
    const share = length && Math.min(1, Math.max(0, ((px - x0) * (x1 - x0) + (py - y0) * (y1 - y0)) / length));
    const distance = Math.hypot(px - x0 - share * (x1 - x0), py - y0 - share * (y1 - y0));
    if (distance < least) [nearest, least] = [thing, distance];
  };
  // A label counts as a line to the right of its point.
  const considerLabel = (thing, x0, y0) => consider(thing, x0, y0, x0 + 90, y0);
  for (const message of visible) {
    const x0 = x(messages.sender[message]), y0 = y(startRow(message));
    considerLabel({ message }, x0, y0);
    for (const own of heardOf(message)) consider({ message }, x0, y0, x(receptions.node[own]), y(view.rowOf[receptions.place[own]]));
  }
  for (const index of visibleMarks) considerLabel({ mark: view.shownMarks[index] }, x(marks.node[view.shownMarks[index]]), y(view.markRows[index]));
  if (!nearest) return;
  describe(nearest);
  notePlace();
  draw();
  remember();
}

/** The nearest message or mark that is shown after a place, or with a `move` of -1 before it. */
function beside(place, move) {
  const lists = [[view.shown, (message) => ({ message })], [view.shownMarks, (mark) => ({ mark })]];
  const found = lists.flatMap(([list, thing]) => {
    const isBeyond = (index) => (move > 0 ? placeOf(thing(list[index])) > place : placeOf(thing(list[index])) >= place);
    const item = list[firstThat(list.length, isBeyond) - (move < 0)];
    return item === undefined ? [] : [thing(item)];
  });
  return found.sort((one, other) => move * (placeOf(one) - placeOf(other)))[0];
}

function step(event) {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!move) return;
  event.preventDefault();
  const isInView = chosen && placeOf(chosen) === focus.place;
  const next = isInView ? beside(focus.place, move) : beside(view.placeOfRow[Math.floor(topRow()) - 1] ?? -2, 1);
  if (next) choose(next);
  remember();
}

/** The first message from a true time on, or else the last. Where only marks are shown, one of those. */
function goTo(time) {
  const [list, thing] = view.shown.length ? [view.shown, (message) => ({ message })] : [view.shownMarks, (mark) => ({ mark })];
  const index = firstThat(list.length, (index) => timeOf(thing(list[index])) >= time);
  if (list.length) choose(thing(list[Math.min(index, list.length - 1)]));
}

// The report that fails comes after the faults that lead to it.
const faults = [
  ...Object.keys(receptions.faults).map((reception) => ({ message: receptions.message[reception] })),
  ...range(0, marks.time.length).filter((mark) => marks.isFault[mark]).map((mark) => ({ mark })),
  ...(failing === null ? [] : [{ mark: failing }]),
];
let faultsVisited = 0;

function nextFault() {
  const fault = faults[faultsVisited++ % faults.length];
  if (!isShown(fault)) {
    document.querySelector("form").reset();
    refilter();
  }
  choose(fault);
}
