// A strip of the whole run in true time: how many messages pass the filters, the faults, and the part in view.

const strip = byId("strip");
const duration = Math.max(messages.time.at(-1) ?? 0, marks.time.at(-1) ?? 0) || 1;
const BAR = 3;

const timeOf = ({ message, mark }) => (message === undefined ? marks.time[mark] : messages.time[message]);

function drawOverview() {
  const width = strip.clientWidth, height = strip.clientHeight, brush = strip.getContext("2d");
  Object.assign(strip, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  brush.scale(devicePixelRatio, devicePixelRatio);
  const counts = new Int32Array(Math.max(1, Math.floor(width / BAR)));
  const barAt = (time) => Math.min(counts.length - 1, Math.floor((time / duration) * counts.length));
  for (const message of view.shown) counts[barAt(messages.time[message])]++;
  const most = counts.reduce((a, b) => Math.max(a, b), 1);
  brush.fillStyle = "#9db8cc";
  counts.forEach((count, bar) => brush.fillRect(bar * BAR, height, BAR - 1, -Math.ceil((count / most) * (height - 4))));
  brush.fillStyle = FAULT;
  for (const fault of faults) brush.fillRect(barAt(timeOf(fault)) * BAR, 0, BAR - 1, height);
}

function showInOverview(timed) {
  const times = timed.filter(([row]) => row >= topRow() - 1).map(([, time]) => Math.min(time / duration, 1));
  const [first, last] = [times[0] ?? 0, times.at(-1) ?? 0];
  byId("window").hidden = !times.length;
  Object.assign(byId("window").style, { left: `calc(${first} * (100% - 6px))`, width: `${100 * Math.max(0, last - first)}%` });
}

function pointInOverview(event) {
  if (!event.buttons) return;
  const box = strip.getBoundingClientRect();
  goTo(((event.clientX - box.left) / box.width) * duration);
  remember(event.type === "pointerdown");
}
