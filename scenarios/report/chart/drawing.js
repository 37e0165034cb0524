// Drawing the rows in view.

function line(x0, y0, x1, y1) {
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  pen.stroke();
}

// The pixels between a point and its label.
const GAP = 9;
// The labels as they were last drawn, each with its left and right edge.
let labels = [];

/** As many whole words as fit. A number is never cut, nor parted from its unit. */
function shortened(text, room) {
  if (pen.measureText(text).width <= room) return text;
  const ends = [...text.matchAll(/[,;](?!\d)|(?<!\d) |(?<=\d) (?![^\s\d,;]{1,3}(?![^\s,;)]))/g)].map((end) => end.index);
  const cut = (count) => `${text.slice(0, ends[count - 1])}…`;
  const count = firstThat(ends.length, (index) => pen.measureText(cut(index + 1)).width > room);
  return count ? cut(count) : "…";
}

function write(text, left, y, colour, most) {
  pen.setLineDash([]);
  Object.assign(pen, { strokeStyle: "white", lineWidth: 3, fillStyle: colour });
  const width = Math.min(pen.measureText(text).width, most ?? Infinity);
  pen.strokeText(text, left, y, width);
  pen.fillText(text, left, y, width);
  labels.push({ text, left, right: left + width });
}

/** Beside a point that is in view: on its right, unless it needs the greater room on its left. */
function label(text, x, y, colour) {
  if (x < GUTTER || x > scroller.clientWidth) return;
  const right = Math.min(WIDEST_LANE, scroller.clientWidth - x - 2 * GAP), left = Math.min(WIDEST_LANE, x - GUTTER - GAP);
  const flips = pen.measureText(text).width > right && left > right, shown = shortened(text, flips ? left : right);
  write(shown, flips ? x - GAP - pen.measureText(shown).width : x + GAP, y, colour);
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
  label(labelOf(message), x(messages.sender[message]), y(startRow(message)) - 3, INK);
  for (const reception of heardOf(message).filter((reception) => reception in receptions.faults)) {
    const [text] = receptions.faults[reception];
    label(text, x(receptions.node[reception]), y(view.rowOf[receptions.place[reception]]) + 4, FAULT);
  }
}

function drawMark(index, { x, y }) {
  const mark = view.shownMarks[index], x0 = x(marks.node[mark]), y0 = y(view.markRows[index]);
  const isRed = marks.isFault[mark] || mark === failing, colour = isRed ? FAULT : REPORT;
  const size = isRed || chosen?.mark === mark ? 7 : Math.min(5, rowHeight / 2);
  pen.fillStyle = colour;
  pen.beginPath();
  for (const [right, down] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) pen.lineTo(x0 + right * size, y0 + down * size);
  pen.fill();
  const text = spaced(`${mark === failing ? "fails: " : ""}${marks.label[mark]}`);
  if (rowHeight >= LABELLED || mark === failing) label(text, x0, y0 + 4, colour);
}

/** The rows in view that have a time of their own: departures, marks, and arrivals that a fault has delayed. */
function timedRows({ visible, visibleMarks }) {
  const delayed = (message) => heardOf(message).filter((reception) => reception in receptions.faults && !isLost(reception));
  const arrival = (message, reception) => [view.rowOf[receptions.place[reception]], messages.time[message] + receptions.after[reception]];
  return [
    ...visible.flatMap((message) => [[startRow(message), messages.time[message]], ...delayed(message).map((reception) => arrival(message, reception))]),
    ...visibleMarks.map((index) => [view.markRows[index], marks.time[view.shownMarks[index]]]),
  ].sort(([one], [other]) => one - other);
}

function drawEdges(now) {
  const { x, y, width } = now;
  pen.fillStyle = "white";
  pen.fillRect(0, 0, GUTTER - 4, canvas.clientHeight);
  let free = HEAD;
  for (const [row, time] of timedRows(now)) {
    if (y(row) < free) continue;
    write(instant(time), 6, y(row) + 4, GREY, GUTTER - 12);
    free = y(row) + (rowHeight >= LABELLED ? 14 : 40);
  }
  pen.fillStyle = "#f2f2f2";
  pen.fillRect(0, 0, canvas.clientWidth, HEAD);
  pen.font = "600 13px system-ui, sans-serif";
  for (const node of view.lanes) {
    // A name is squeezed before it is cut.
    const room = width - 6, name = shortened(nodes[node], 2 * room), text = name === "…" ? nodes[node] : name;
    const half = Math.min(pen.measureText(text).width, room) / 2;
    if (x(node) > GUTTER && x(node) + half < scroller.clientWidth) write(text, x(node) - half, HEAD - 10, INK, room);
  }
}

function draw() {
  const now = frame();
  labels = [];
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "left", strokeStyle: "#d9d9d9", lineWidth: 1, lineJoin: "round" });
  pen.setLineDash([]);
  for (const node of view.lanes) line(now.x(node), 0, now.x(node), canvas.clientHeight);
  for (const message of now.visible) drawMessage(message, now);
  if (rowHeight >= LABELLED) for (const message of now.visible) labelMessage(message, now);
  for (const index of now.visibleMarks) drawMark(index, now);
  drawEdges(now);
  showInOverview(timedRows(now));
  canvas.dataset.drawn = `${now.visible[0] ?? ""}-${now.visible.at(-1) ?? ""}`;
}
