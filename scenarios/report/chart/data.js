"use strict";
// The sequence chart of one run: its data. The files of this folder are joined into one script, with this one first.
// Users' text reaches the page only through textContent, Option and fillText.

const byId = (id) => document.getElementById(id);
const { nodes, kinds, fates, stampUnit, messages, receptions, marks, failing } = JSON.parse(byId("data").textContent);
const scroller = byId("scroller");
const canvas = byId("canvas");
const pen = canvas.getContext("2d");

const COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#B8790A", "#56B4E9", "#8C6D31", "#555555"];
const INK = "#222222", GREY = "#777777", FAULT = "#c1121f", REPORT = "#5b3f9e";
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

// What passes the filters, and the `{message}` or `{mark}` in the panel.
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


const instant = (time) => `${time.toFixed(6)} s`;

const spaced = (text) => text.trim().replace(/\s+/g, " ");
const labelOf = (message) => spaced(`${kindOf(message)} #${message} ${messages.payload?.[message] ?? ""}`);
