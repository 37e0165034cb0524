"use strict";
// The sequence chart of one run. Only the rows in view are drawn, so its cost does not grow with the run.
// Users' text reaches the page only through textContent, Option and fillText.

const byId = (id) => document.getElementById(id);
const { nodes, kinds, fates, stampUnit, messages, receptions, marks } = JSON.parse(byId("data").textContent);
const scroller = byId("scroller");
const canvas = document.querySelector("canvas");
const pen = canvas.getContext("2d");

const COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#B8790A", "#56B4E9", "#8C6D31", "#555555"];
const INK = "#222222", GREY = "#777777", FAULT = "#c1121f";
const HEAD = 30, GUTTER = 104, NARROWEST_LANE = 56, WIDEST_LANE = 340;
// Row heights in pixels: the least, the least that has labels, the usual and the greatest.
const LOWEST = 0.25, LABELLED = 11, USUAL = 20, HIGHEST = 48;
// Browsers refuse much taller elements, so beyond this a pixel of scrolling covers more than one of the chart.
const TALLEST = 8e6;
const HEARD = ["received", "combined"];

const count = messages.time.length;
// The receptions of message m are those from firstOf[m] up to firstOf[m + 1].
const firstOf = new Int32Array(count + 1);
for (const message of receptions.message) firstOf[message + 1]++;
for (let message = 0; message < count; message++) firstOf[message + 1] += firstOf[message];
const placeCount = receptions.place.concat(messages.place).reduce((a, b) => Math.max(a, b), -1) + 1;

let view, rowHeight = USUAL, chosen = null;

const kindOf = (message) => kinds[messages.kind[message]] ?? "";
const range = (start, stop) => Array.from({ length: stop - start }, (_, step) => start + step);

/** The first index up to `length` that passes a test which all later ones pass too. */
function firstThat(length, passes) {
  let low = 0, high = length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (passes(middle)) high = middle; else low = middle + 1;
  }
  return low;
}

function seconds(value) {
  const [factor, unit] = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"]].find(([size]) => value >= size) ?? [1e-9, "ns"];
  return `${+(value / factor).toPrecision(5)} ${unit}`;
}

// Filtering

function filters() {
  const number = (id) => (byId(id).value === "" ? null : +byId(id).value);
  return { node: number("node"), kind: number("kind"), fate: byId("fate").value, find: byId("find").value.trim() };
}

function isFound(message, find) {
  if (/^#\d+$/.test(find)) return message === +find.slice(1);
  return `${kindOf(message)} ${messages.payload?.[message] ?? ""}`.toLowerCase().includes(find.toLowerCase());
}

function isLost(reception) {
  return !HEARD.includes(fates[receptions.fate[reception]]);
}

function hasFate(reception, fate) {
  if (fate === "fault") return reception in receptions.faults;
  return fate === "" || (fate === "lost" ? isLost(reception) : receptions.fate[reception] === +fate);
}

/** What passes the filters, and the row of each. */
function filtered() {
  const { node, kind, fate, find } = filters();
  const shown = [], heard = new Uint8Array(receptions.message.length);
  const usedPlaces = new Uint8Array(placeCount), usedNodes = new Uint8Array(nodes.length);
  for (let message = 0; message < count; message++) {
    if ((kind !== null && messages.kind[message] !== kind) || (find && !isFound(message, find))) continue;
    const isOwn = node === null || messages.sender[message] === node;
    let any = isOwn && fate === "";
    for (let reception = firstOf[message]; reception < firstOf[message + 1]; reception++) {
      if ((isOwn || receptions.node[reception] === node) && hasFate(reception, fate)) {
        any = heard[reception] = usedPlaces[receptions.place[reception]] = usedNodes[receptions.node[reception]] = 1;
      }
    }
    if (any) {
      shown.push(message);
      usedPlaces[messages.place[message]] = usedNodes[messages.sender[message]] = 1;
    }
  }
  const withReports = byId("reports").checked && kind === null && fate === "" && !find;
  const shownMarks = range(0, marks.time.length).filter(
    (mark) => (node === null || marks.node[mark] === node) && (marks.isFault[mark] || withReports),
  );
  for (const mark of shownMarks) usedNodes[marks.node[mark]] = 1;
  const lanes = range(0, nodes.length).filter((own) => usedNodes[own]);
  return { shown, heard, shownMarks, lanes, laneOf: new Map(lanes.map((own, lane) => [own, lane])), ...rows(usedPlaces, shownMarks) };
}

function rows(usedPlaces, shownMarks) {
  const rowOf = new Int32Array(placeCount), markRows = [];
  let rowCount = 0;
  for (let place = -1; place < placeCount; place++) {
    if (usedPlaces[place]) rowOf[place] = rowCount++;
    while (marks.after[shownMarks[markRows.length]] <= place) markRows.push(rowCount++);
  }
  return { rowOf, markRows, rowCount };
}

function refilter() {
  view = filtered();
  // The lowest row that any message up to each one reaches, to find the arrows that enter the view from above.
  let lowest = 0;
  view.reach = view.shown.map((message) => {
    lowest = Math.max(lowest, startRow(message));
    for (const reception of heardOf(message)) lowest = Math.max(lowest, view.rowOf[receptions.place[reception]]);
    return lowest;
  });
  byId("status").textContent = `${view.shown.length.toLocaleString("en")} of ${count.toLocaleString("en")} messages`;
  resize();
  const index = chosen?.message === undefined ? -1 : view.shown.indexOf(chosen.message);
  scrollToRow(index < 0 ? 0 : startRow(chosen.message) - 3);
}

const startRow = (message) => view.rowOf[messages.place[message]];
const heardOf = (message) => range(firstOf[message], firstOf[message + 1]).filter((reception) => view.heard[reception]);

// Geometry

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

function scrollToRow(row) {
  scroller.scrollTop = hiddenRows() ? (row / hiddenRows()) * scrollRange() : 0;
  draw();
}

function zoom(factor, pixel = 0) {
  const row = topRow() + pixel / rowHeight;
  rowHeight = Math.min(HIGHEST, Math.max(LOWEST, rowHeight * factor));
  resize();
  scrollToRow(row - pixel / rowHeight);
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

// Drawing

function line(x0, y0, x1, y1) {
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  pen.stroke();
}

function label(text, x, y, colour, room = 320) {
  const fits = Math.max(3, Math.floor(room / 6.5));
  const shown = text.length > fits ? `${text.slice(0, fits - 1)}…` : text;
  pen.setLineDash([]);
  Object.assign(pen, { strokeStyle: "white", lineWidth: 3, fillStyle: colour });
  pen.strokeText(shown, x, y);
  pen.fillText(shown, x, y);
}

function drawArrival(reception, message, x, y, size) {
  pen.setLineDash([]);
  if (isLost(reception)) {
    line(x - size, y - size, x + size, y + size);
    line(x - size, y + size, x + size, y - size);
    return;
  }
  const overheard = messages.to[message] >= 0 && messages.to[message] !== receptions.node[reception];
  pen.beginPath();
  pen.arc(x, y, size, 0, 2 * Math.PI);
  pen.fillStyle = overheard ? "white" : pen.strokeStyle;
  pen.fill();
  pen.stroke();
}

function drawMessage(message, { x, y }) {
  const own = COLOURS[(messages.kind[message] + COLOURS.length) % COLOURS.length], size = Math.min(3.5, rowHeight / 3);
  const x0 = x(messages.sender[message]), y0 = y(startRow(message));
  for (const reception of heardOf(message)) {
    const x1 = x(receptions.node[reception]), y1 = y(view.rowOf[receptions.place[reception]]);
    const faulty = reception in receptions.faults, lost = isLost(reception);
    pen.strokeStyle = faulty ? FAULT : lost ? GREY : own;
    pen.lineWidth = chosen?.message === message ? 3 : faulty ? 2 : Math.min(1.2, rowHeight / 2);
    pen.setLineDash(lost && size > 1 ? [4, 3] : []);
    line(x0, y0, x1, y1);
    if (size > 1 || faulty) drawArrival(reception, message, x1, y1, faulty ? 5 : size);
  }
  pen.fillStyle = INK;
  pen.fillRect(x0 - size, y0 - size, 2 * size, 2 * size);
}

function labelMessage(message, { x, y }) {
  const text = `${kindOf(message)} #${message}  ${messages.payload?.[message] ?? ""}`.trim();
  label(text, x(messages.sender[message]) + 8, y(startRow(message)) - 3, INK);
  for (const reception of heardOf(message).filter((own) => own in receptions.faults)) {
    const [action] = receptions.faults[reception];
    label(action, x(receptions.node[reception]) + 9, y(view.rowOf[receptions.place[reception]]) + 4, FAULT);
  }
}

function drawMark(index, { x, y }) {
  const mark = view.shownMarks[index], x0 = x(marks.node[mark]), y0 = y(view.markRows[index]);
  const size = marks.isFault[mark] || chosen?.mark === mark ? 7 : Math.min(5, rowHeight / 2);
  pen.fillStyle = marks.isFault[mark] ? FAULT : "#5b3f9e";
  pen.beginPath();
  for (const [right, down] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) pen.lineTo(x0 + right * size, y0 + down * size);
  pen.fill();
  if (rowHeight >= LABELLED) label(marks.label[mark], x0 + 9, y0 + 4, pen.fillStyle);
}

function drawEdges({ x, y, width, visible }) {
  pen.fillStyle = "white";
  pen.fillRect(0, 0, GUTTER - 4, canvas.clientHeight);
  let free = HEAD;
  for (const message of visible) {
    if (y(startRow(message)) < free) continue;
    label(`${messages.time[message].toFixed(6)} s`, 6, y(startRow(message)) + 4, GREY, GUTTER);
    free = y(startRow(message)) + (rowHeight >= LABELLED ? 14 : 40);
  }
  pen.fillStyle = "#f2f2f2";
  pen.fillRect(0, 0, canvas.clientWidth, HEAD);
  Object.assign(pen, { font: "600 13px system-ui, sans-serif", textAlign: "center" });
  for (const node of view.lanes) if (x(node) > GUTTER) label(nodes[node], x(node), HEAD - 10, INK, width - 10);
}

function draw() {
  const now = frame();
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "left", strokeStyle: "#d9d9d9", lineWidth: 1, lineJoin: "round" });
  pen.setLineDash([]);
  for (const node of view.lanes) line(now.x(node), 0, now.x(node), canvas.clientHeight);
  for (const message of now.visible) drawMessage(message, now);
  if (rowHeight >= LABELLED) for (const message of now.visible) labelMessage(message, now);
  for (const index of now.visibleMarks) drawMark(index, now);
  drawEdges(now);
  canvas.dataset.drawn = `${now.visible[0] ?? ""}-${now.visible.at(-1) ?? ""}`;
}

// The panel of details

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

/** Show `{message}` or `{mark}` in the panel, and bring a row of it into view. */
function choose(thing, row) {
  const panel = byId("detail");
  chosen = thing;
  panel.replaceChildren();
  if (thing.message === undefined) {
    add(panel, "h2", `At true time ${marks.time[thing.mark]} s`);
    add(panel, "p", marks.text[thing.mark], marks.isFault[thing.mark] ? "fault" : "");
  } else describeMessage(thing.message, panel);
  if (row < topRow() || row > topRow() + rowsInView() - 3) scrollToRow(row - rowsInView() / 3); else draw();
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
  if (nearest) choose(nearest);
}

function chooseAt(index) {
  const message = view.shown[Math.min(view.shown.length - 1, Math.max(0, index))];
  if (message !== undefined) choose({ message }, startRow(message));
}

function step(event) {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!move) return;
  event.preventDefault();
  const index = view.shown.indexOf(chosen?.message);
  chooseAt(index < 0 ? firstThat(view.shown.length, (own) => startRow(view.shown[own]) >= topRow()) : index + move);
}

const faults = [
  ...Object.keys(receptions.faults).map((own) => ({ message: receptions.message[own] })),
  ...range(0, marks.time.length).filter((mark) => marks.isFault[mark]).map((mark) => ({ mark })),
];
let faultsVisited = 0;

function nextFault() {
  const fault = faults[faultsVisited++ % faults.length];
  const isShown = () => (fault.message === undefined ? view.shownMarks.includes(fault.mark) : view.shown.includes(fault.message));
  if (!isShown()) {
    document.querySelector("form").reset();
    refilter();
  }
  choose(fault, fault.message === undefined ? view.markRows[view.shownMarks.indexOf(fault.mark)] : startRow(fault.message));
}

// Controls

nodes.forEach((name, index) => byId("node").add(new Option(name, index)));
kinds.forEach((name, index) => byId("kind").add(new Option(name, index)));
byId("fate").add(new Option("any loss", "lost"));
for (const fate of [...new Set(receptions.fate)].sort()) byId("fate").add(new Option(fates[fate], fate));
if (faults.length) byId("fate").add(new Option("injected fault", "fault"));
byId("fault").hidden = !faults.length;

for (const id of ["node", "kind", "fate", "reports"]) byId(id).addEventListener("change", refilter);
byId("find").addEventListener("input", refilter);
byId("time").addEventListener("change", ({ target }) => {
  chooseAt(firstThat(view.shown.length, (index) => messages.time[view.shown[index]] >= +target.value));
});
byId("in").addEventListener("click", () => zoom(1.6));
byId("out").addEventListener("click", () => zoom(1 / 1.6));
byId("fault").addEventListener("click", nextFault);
document.querySelector("form").addEventListener("submit", (event) => event.preventDefault());
scroller.addEventListener("scroll", draw);
scroller.addEventListener("click", chooseNearest);
scroller.addEventListener("keydown", step);
scroller.addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  zoom(Math.exp(-event.deltaY / 300), event.clientY - scroller.getBoundingClientRect().top - HEAD);
}, { passive: false });

refilter();
new ResizeObserver(() => zoom(1)).observe(byId("chart"));
if (faults.length) nextFault();
