// The controls, and the browser's history, in which each filter and each jump is a step.

const FILTERS = ["node", "kind", "fate", "find"];
// Browsers limit how often a page may write to its history.
const PAUSE = 150;
let pending = null;

function writeHistory(isStep) {
  clearTimeout(pending?.timer);
  const state = isStep || !pending ? currentState() : pending.state;
  pending = null;
  try {
    history[isStep ? "pushState" : "replaceState"](state, "");
  } catch {
    // A notebook's frame may have no history.
  }
}

function currentState() {
  return { values: FILTERS.map((id) => byId(id).value), reports: byId("reports").checked, rowHeight, focus, chosen };
}

/** Note the present state, as a new step or in place of the last. */
function remember(isStep = false) {
  if (isStep && pending) writeHistory(false);
  if (isStep) return writeHistory(true);
  pending = { timer: pending?.timer ?? setTimeout(() => writeHistory(false), PAUSE), state: currentState() };
}

function restore(state) {
  clearTimeout(pending?.timer);
  pending = null;
  FILTERS.forEach((id, index) => (byId(id).value = state.values[index]));
  byId("reports").checked = state.reports;
  ({ rowHeight, focus } = state);
  describe(state.chosen);
  refilter();
}

function showWholeRun() {
  document.querySelector("form").reset();
  focus = { place: -1, down: USUAL, node: 0, across: null };
  view = filtered();
  rowHeight = Math.min(USUAL, Math.max(LOWEST, (scroller.clientHeight - HEAD) / (view.rowCount + 2)));
  refilter();
}

const asStep = (action) => (event) => {
  action(event);
  remember(true);
};

nodes.forEach((name, index) => byId("node").add(new Option(name, index)));
kinds.forEach((name, index) => byId("kind").add(new Option(name, index)));
byId("fate").add(new Option("any loss", "lost"));
for (const fate of [...new Set(receptions.fate)].sort()) byId("fate").add(new Option(fates[fate], fate));
if (Object.keys(receptions.faults).length) byId("fate").add(new Option("injected fault", "fault"));
byId("fault").hidden = !faults.length;

for (const id of ["node", "kind", "fate", "reports"]) byId(id).addEventListener("change", asStep(refilter));
let isTyping = false;
byId("find").addEventListener("input", () => {
  refilter();
  remember(!isTyping);
  isTyping = true;
});
byId("find").addEventListener("blur", () => (isTyping = false));
byId("time").addEventListener("change", asStep(({ target }) => target.value && goTo(+target.value)));
byId("in").addEventListener("click", () => zoom(1.6));
byId("out").addEventListener("click", () => zoom(1 / 1.6));
byId("whole").addEventListener("click", asStep(showWholeRun));
byId("fault").addEventListener("click", asStep(nextFault));
document.querySelector("form").addEventListener("submit", (event) => event.preventDefault());
for (const type of ["pointerdown", "pointermove"]) strip.addEventListener(type, pointInOverview);
scroller.addEventListener("scroll", onScroll);
scroller.addEventListener("click", chooseNearest);
scroller.addEventListener("keydown", step);
scroller.addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  zoom(Math.exp(-event.deltaY / 300), event.clientY - scroller.getBoundingClientRect().top - HEAD);
}, { passive: false });
addEventListener("popstate", ({ state }) => state && restore(state));
addEventListener("pagehide", () => pending && writeHistory(false));

byId("end").textContent = seconds(duration);
if (history.state) restore(history.state);
else {
  describe(null);
  refilter();
  if (faults.length) nextFault();
  writeHistory(false);
}
new ResizeObserver(() => {
  drawOverview();
  returnToPlace();
}).observe(byId("chart"));
