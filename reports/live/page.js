// Asks for the new steps ten times a second, and draws the last of them.
// Whatever comes from the run goes in as textContent, so a name stays text.
"use strict";

const PAUSE_MS = 100;
const QUIET_SECONDS = 3;
const LEFT = 70, RIGHT = 20; // margins, in pixels
const STEP = 0, FATE = 1, SOURCE = 2, DEPTH = 3, FIRST_SERIES = 4; // the places in a row
const CHANGE = -2; // from its end, under exact timing
const BLUE = "#0072B2", ORANGE = "#E69F00", GREEN = "#009E73", VERMILION = "#D55E00";
const SKY = "#56B4E9", PALE = "#DDDDDD", GREY = "#999999", BLACK = "#000000";
const COLOURS = {
  true: BLUE, estimate: ORANGE, setpoint: GREEN, commanded: ORANGE, applied: BLUE, depth: BLUE,
  delay: BLUE,
};

let run = "";
let layout = null;
let rows = [];
let painters = [];
let status = "";
let crossing = "";

function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function say(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text;
  return element;
}

function short(value, digits = 4) {
  if (value === null) return "n/a";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size >= 1e7 || (size > 0 && size < 1e-4) ? rounded.toExponential() : String(rounded);
}

function count(value) {
  return value.toLocaleString("en");
}

function stepsSeen() {
  return rows.length ? rows.at(-1)[STEP] + 1 : 0;
}

// Round values within a range, about `wanted` of them.
function ticks(low, high, wanted) {
  const rough = (high - low) / wanted;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const gap = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / gap);
  const length = Math.min(Math.floor(high / gap) - first + 1, 20) || 0;
  return Array.from({ length }, (_, index) => (first + index) * gap);
}

// A cleared canvas, and where each step lies on it.
function sheet(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight;
  const ratio = window.devicePixelRatio;
  if (canvas.width !== Math.round(width * ratio) || canvas.height !== Math.round(height * ratio)) {
    canvas.width = Math.round(width * ratio);
    canvas.height = Math.round(height * ratio);
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "11px system-ui, sans-serif";
  const span = Math.min(layout.window, layout.steps);
  const first = Math.max(stepsSeen() - span, 0);
  const x = (step) => LEFT + ((step - first) / span) * (width - LEFT - RIGHT);
  return { pen, width, height, first, span, x };
}

function line(pen, colour, dashes, trace) {
  pen.strokeStyle = colour;
  pen.setLineDash(dashes);
  pen.beginPath();
  trace();
  pen.stroke();
}

// A limit far from the signal would flatten it, so only a near one widens the range.
function range(series, limits) {
  const values = series.flatMap(({ place }) => rows.map((row) => row[place]));
  const known = values.filter((value) => value !== null);
  let low = known.length ? Math.min(...known) : 0;
  let high = known.length ? Math.max(...known) : 0;
  const reach = high - low;
  const near = limits.filter((limit) => limit >= low - reach && limit <= high + reach);
  low = Math.min(low, ...near);
  high = Math.max(high, ...near);
  const margin = Math.max(0.08 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
}

function paintSignal(canvas, series, limits) {
  const { pen, width, height, x } = sheet(canvas);
  const [low, high] = range(series, limits);
  const y = (value) => height - 6 - ((value - low) / (high - low)) * (height - 12);
  const level = (value) => () => {
    pen.moveTo(LEFT, y(value));
    pen.lineTo(width - RIGHT, y(value));
  };
  pen.textAlign = "right";
  pen.textBaseline = "middle";
  for (const tick of ticks(low, high, 4)) {
    line(pen, "#EEEEEE", [], level(tick));
    pen.fillText(short(tick, 7), LEFT - 6, y(tick));
  }
  for (const limit of limits.filter((each) => each > low && each < high)) {
    line(pen, BLACK, [5, 4], level(limit));
  }
  // The true state and the applied input lie on top.
  const isMain = ({ name }) => Number(COLOURS[name] === BLUE);
  for (const { name, place } of [...series].sort((a, b) => isMain(a) - isMain(b))) {
    const isHeld = name !== "true" && name !== "estimate";
    const isTimed = layout.timing && (name === "applied" || name === "delay");
    const start = (row) => row[STEP] + (isTimed ? row.at(CHANGE) : 0);
    line(pen, COLOURS[name], [], () => {
      let isDown = false;
      rows.forEach((row, index) => {
        const end = isTimed && rows[index + 1] ? start(rows[index + 1]) : row[STEP] + 1;
        if (row[place] !== null && name === "delay") {
          pen.rect(x(start(row)) - 0.5, y(row[place]) - 0.5, 1, 1);
        } else if (row[place] !== null) {
          if (!isDown) pen.moveTo(x(start(row)), y(row[place]));
          pen.lineTo(x(start(row)), y(row[place]));
          if (isHeld) pen.lineTo(x(Math.max(end, start(row))), y(row[place]));
        }
        isDown = row[place] !== null;
      });
    });
  }
}

function paintStrip(canvas, place, colours) {
  const { pen, height, x } = sheet(canvas);
  let start = 0;
  rows.forEach((row, index) => {
    if (rows[index + 1]?.[place] === row[place]) return;
    pen.fillStyle = colours[row[place]];
    pen.fillRect(x(rows[start][STEP]), 0, x(row[STEP] + 1) - x(rows[start][STEP]), height);
    start = index + 1;
  });
}

function paintAxis(canvas) {
  const { pen, width, first, span, x } = sheet(canvas);
  const dt = layout.dt ?? 1;
  pen.textAlign = "center";
  pen.textBaseline = "top";
  for (const tick of ticks(first * dt, (first + span) * dt, width / 120)) {
    pen.fillRect(x(tick / dt), 0, 1, 4);
    pen.fillText(short(tick, 9), x(tick / dt), 6);
  }
  pen.fillText(layout.dt ? "Time [s]" : "Step", (LEFT + width - RIGHT) / 2, 22);
}

// A heading with a key, and a canvas below it. It gives the key's texts, to be filled in.
function addPanel(label, colours, className = "") {
  const panels = document.getElementById("panels");
  const header = add(panels, "header");
  add(header, "b", label);
  const keys = colours.map((colour) => {
    const key = add(header, "span");
    add(key, "i").style.background = colour;
    return key.appendChild(document.createTextNode(""));
  });
  const canvas = add(panels, "canvas");
  canvas.className = className;
  return { keys, canvas };
}

function addSignal(label, series, sides) {
  const limits = sides.filter((limit) => limit !== null);
  const colours = series.map(({ name }) => COLOURS[name]);
  const { keys, canvas } = addPanel(label, limits.length ? [...colours, BLACK] : colours);
  if (limits.length) keys.at(-1).data = `limit ${limits.map((each) => short(each)).join(", ")}`;
  painters.push(() => {
    series.forEach(({ name, place }, index) => {
      keys[index].data = `${name} ${short(rows.at(-1)?.[place] ?? null)}`;
    });
    paintSignal(canvas, series, limits);
  });
}

function addStrip(label, place, names, colours) {
  const { keys, canvas } = addPanel(label, colours, "strip");
  painters.push(() => {
    names.forEach((name, code) => {
      keys[code].data = `${name} ${count(rows.filter((row) => row[place] === code).length)}`;
    });
    paintStrip(canvas, place, colours);
  });
}

function clear() {
  run = "";
  rows = [];
  painters = [];
  document.getElementById("panels").replaceChildren();
  say("note", "");
}

function build() {
  let place = FIRST_SERIES;
  for (const { label, series, limits } of layout.panels) {
    addSignal(label, series.map((name) => ({ name, place: place++ })), limits);
  }
  if (layout.timing) addSignal(layout.timing.label, [{ name: "delay", place: place + 1 }], []);
  if (layout.hasDepth) addSignal("Buffer [steps ahead]", [{ name: "depth", place: DEPTH }], []);
  addStrip("Command packets", FATE, layout.fates, [BLUE, VERMILION, PALE, GREY]);
  addStrip("Input from", SOURCE, layout.sources, [BLUE, SKY, PALE]);
  const axis = add(document.getElementById("panels"), "canvas");
  axis.className = "axis";
  painters.push(() => paintAxis(axis));
  const isCut = layout.steps > layout.window;
  const cut = isCut ? `Panels and counts cover the last ${count(layout.window)} steps. ` : "";
  const more = layout.leftOut ? `${layout.leftOut} more signals are in steps.csv. ` : "";
  say("note", `${cut}${more}${layout.note} ${layout.timing?.note ?? ""}`.trim());
}

function paint() {
  for (const painter of painters) painter();
}

// The sentence, and whether it is bad news.
function describe(news) {
  if (news.status === "waiting") return ["Waiting for a run.", false];
  if (news.status === "unreadable") {
    return ["The run's folder cannot be read. The terminal says why.", true];
  }
  const progress = `${count(stepsSeen())} of ${count(layout.steps)} steps`;
  if (news.status === "completed") return [`Completed: ${progress}.`, false];
  if (news.status !== "running") {
    const word = news.status === "interrupted" ? "Interrupted" : "Failed";
    return [`${word} after ${progress}. ${news.reason}`, true];
  }
  if (news.idle > QUIET_SECONDS + 2 * (layout.dt ?? 0)) {
    const silence = `No new step for ${count(Math.floor(news.idle))} s, and no summary`;
    return [`${silence}: the run is held up or was killed, after ${progress}.`, true];
  }
  return [`Running: ${progress}.`, false];
}

// A limit that was crossed comes before all else.
function sayStatus(sentence, isBad) {
  say("status", `${crossing} ${sentence}`.trim()).classList.toggle("bad", isBad || crossing !== "");
}

function show(news) {
  if (news.run !== run) clear();
  if (news.layout) {
    ({ run, layout } = news);
    build();
  }
  if (news.rows?.length || news.layout) {
    rows = rows.concat(news.rows).slice(-layout.window);
    rows.forEach((row, index) => (row[FATE] = news.fates[index]));
    paint();
  }
  if (news.status !== status || news.layout) {
    const facts = document.getElementById("facts");
    facts.replaceChildren();
    for (const fact of news.facts ?? []) {
      const row = add(facts, "tr");
      for (const text of fact) add(row, "td", text);
    }
  }
  status = news.status;
  const [sentence, isBad] = describe(news);
  document.title = say("folder", news.folder).textContent;
  crossing = news.crossing ?? "";
  sayStatus(sentence, isBad);
}

async function ask() {
  try {
    const answer = await fetch(`news?run=${run}&after=${stepsSeen() - 1}`);
    return await answer.json();
  } catch {
    return null;
  }
}

async function follow() {
  const news = await ask();
  if (news) {
    show(news);
  } else if (!["completed", "failed", "interrupted"].includes(status)) {
    const sentence = `The watcher does not answer. It last told of ${count(stepsSeen())} steps.`;
    sayStatus(sentence, true);
  }
  setTimeout(follow, news ? PAUSE_MS : 10 * PAUSE_MS);
}

window.addEventListener("resize", paint);
follow();
