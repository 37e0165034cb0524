// Which messages and marks pass the filters, and the row of each.

function filters() {
  const number = (id) => (byId(id).value === "" ? null : +byId(id).value);
  return { node: number("node"), kind: number("kind"), fate: byId("fate").value, find: byId("find").value.trim() };
}

/** A label is found by any part of it as it is drawn, but #1 is not a part of #12. */
function finder(find) {
  const typed = spaced(find.replace(/…$/, "")).replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  return new RegExp(typed + (/#\d+$/.test(typed) ? "(?!\\d)" : ""), "i");
}

function isFound(message, find, pattern) {
  if (/^#\d+$/.test(find)) return message === +find.slice(1);
  const texts = [labelOf(message), spaced(`${kindOf(message)} ${messages.payload?.[message] ?? ""}`)];
  return texts.some((text) => pattern.test(text));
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
  const pattern = finder(find), shown = [], heard = new Uint8Array(receptions.message.length);
  const usedPlaces = new Uint8Array(placeCount), usedNodes = new Uint8Array(nodes.length);
  for (let message = 0; message < count; message++) {
    if ((kind !== null && messages.kind[message] !== kind) || (find && !isFound(message, find, pattern))) continue;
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
  const withReports = byId("reports").checked && kind === null && fate === "";
  const isWanted = (mark) => marks.isFault[mark] || (withReports && (!find || pattern.test(spaced(marks.label[mark]))));
  const concerns = (mark) => node === null || marks.node[mark] === node || marks.about[mark].includes(node);
  const shownMarks = range(0, marks.time.length).filter((mark) => concerns(mark) && (isWanted(mark) || mark === failing));
  for (const mark of shownMarks) usedNodes[marks.node[mark]] = 1;
  const lanes = range(0, nodes.length).filter((node) => usedNodes[node]);
  return { shown, heard, shownMarks, lanes, laneOf: new Map(lanes.map((node, lane) => [node, lane])), ...rows(usedPlaces, shownMarks) };
}

/** Each row's place is the same under any filter, and rises from row to row. A mark's lies between two whole ones. */
function rows(usedPlaces, shownMarks) {
  const rowOf = new Int32Array(placeCount), markRows = [], placeOfRow = [];
  for (let place = -1; place < placeCount; place++) {
    if (usedPlaces[place]) rowOf[place] = placeOfRow.push(place) - 1;
    while (marks.after[shownMarks[markRows.length]] <= place) {
      markRows.push(placeOfRow.push(placeOf({ mark: shownMarks[markRows.length] })) - 1);
    }
  }
  return { rowOf, markRows, placeOfRow, rowCount: placeOfRow.length };
}

function placeOf({ message, mark }) {
  return message === undefined ? marks.after[mark] + (mark + 1) / (marks.time.length + 1) : messages.place[message];
}

/** The first row at or after a place. */
const rowAt = (place) => firstThat(view.rowCount, (row) => view.placeOfRow[row] >= place);
const isShown = (thing) => view.placeOfRow[rowAt(placeOf(thing))] === placeOf(thing);
const laneNode = ({ message, mark }) => (message === undefined ? marks.node[mark] : messages.sender[message]);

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
  byId("reports").disabled = byId("kind").value !== "" || byId("fate").value !== "";
  drawOverview();
  returnToPlace();
}

const startRow = (message) => view.rowOf[messages.place[message]];
const heardOf = (message) => range(firstOf[message], firstOf[message + 1]).filter((reception) => view.heard[reception]);
