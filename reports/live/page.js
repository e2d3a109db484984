// Asks for the new steps ten times a second, and draws the last of them.
// Whatever comes from the run goes in as textContent, so a name stays text.
"use strict";

const PAUSE_MS = 100;
const QUIET_SECONDS = 3;
const RIGHT = 16, LEAST_LEFT = 56, MOST_LEFT = 120; // margins, in pixels
const FONT = "11px system-ui, sans-serif";
const STRIP_ROW = 16; // pixels
const STEP = 0, FATE = 1, SOURCE = 2, DEPTH = 3, PER_ACTUATOR = 3; // see window.py
const RUNAWAY = 10; // times its limit, or times the range of a signal's earlier values
const LEAST_CALM_STEPS = 10;
const BLUE = "#0072B2", ORANGE = "#E69F00", GREEN = "#009E73", VERMILION = "#D55E00";
const SKY = "#56B4E9", PALE = "#DDDDDD", GREY = "#999999", BLACK = "#000000";
const COLOURS = {
  true: BLUE, estimate: ORANGE, setpoint: GREEN, commanded: ORANGE, applied: BLUE, depth: BLUE,
  delay: BLUE,
};

let run = "";
let layout = null;
let rows = [];
let signals = [];
let painters = [];
let status = "";
let crossing = "";
let latest = {}; // the last news
let left = LEAST_LEFT;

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
  pen.font = FONT;
  const span = Math.min(layout.window, layout.steps);
  const first = Math.max(stepsSeen() - span, 0);
  const x = (step) => left + ((step - first) / span) * (width - left - RIGHT);
  return { pen, width, height, first, span, x };
}

function line(pen, colour, dashes, trace) {
  pen.strokeStyle = colour;
  pen.setLineDash(dashes);
  pen.beginPath();
  trace();
  pen.stroke();
}

function valuesOf(series, chosen) {
  const values = series.flatMap(({ place }) => chosen.map((row) => row[place]));
  return values.filter((value) => value !== null);
}

// A limit far from the signal would flatten it, so only a near one widens the range.
function range(values, { limits, target }) {
  const known = target === undefined ? values : [...values, target];
  let low = known.length ? Math.min(...known) : 0;
  let high = known.length ? Math.max(...known) : 0;
  const reach = high - low;
  const near = limits.filter((limit) => limit >= low - reach && limit <= high + reach);
  low = Math.min(low, ...near);
  high = Math.max(high, ...near);
  const margin = Math.max(0.08 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
}

function hasRunAway() {
  const isFarOut = ({ series, limits }) => {
    const value = rows.at(-1)?.[series[0].place] ?? 0;
    const beyond = Math.max((limits.lower ?? value) - value, value - (limits.upper ?? value));
    return beyond > RUNAWAY * Math.max(Math.abs(limits.lower), Math.abs(limits.upper));
  };
  return latest.diverged || (crossing !== "" && signals.some(isFarOut));
}

// A runaway would flatten the fall, so the scale is then that of the steps up to the crossing.
function scale(signal) {
  const marks = { limits: sidesOf(signal), target: signal.target };
  const [low, high] = range(valuesOf(signal.series, rows), marks);
  if (!hasRunAway()) return { low, high, isCut: false };
  const before = rows.filter((row) => row[STEP] <= (latest.crossingStep ?? -1)).length;
  const calm = rows.slice(0, Math.max(before || rows.length / 4, LEAST_CALM_STEPS));
  const [least, most] = range([...valuesOf(signal.series, calm), ...marks.limits], marks);
  const room = (most - least) / 4;
  if (high - low < RUNAWAY * (most - least)) return { low, high, isCut: false };
  return { low: least - room, high: most + room, isCut: true };
}

function sidesOf({ limits }) {
  return [limits.lower, limits.upper].filter((limit) => limit !== null);
}

function paintCrossing({ pen, height, x, first }) {
  if ((latest.crossingStep ?? -1) < first) return;
  line(pen, VERMILION, [], () => {
    pen.moveTo(x(latest.crossingStep), 0);
    pen.lineTo(x(latest.crossingStep), height);
  });
}

function paintSignal(canvas, signal, { low, high }) {
  const { series, target, change } = signal;
  const paper = sheet(canvas);
  const { pen, width, height, x } = paper;
  // A value that is far off the scale is brought nearer, since a canvas would drop its line.
  const share = (value) => Math.min(Math.max((value - low) / (high - low), -50), 50);
  const y = (value) => height - 6 - share(value) * (height - 12);
  const level = (value) => () => {
    pen.moveTo(left, y(value));
    pen.lineTo(width - RIGHT, y(value));
  };
  pen.textAlign = "right";
  pen.textBaseline = "middle";
  for (const tick of ticks(low, high, 4)) {
    line(pen, "#EEEEEE", [], level(tick));
    pen.fillText(short(tick, 7), left - 6, y(tick), left - 6);
  }
  for (const limit of sidesOf(signal).filter((each) => each > low && each < high)) {
    line(pen, BLACK, [5, 4], level(limit));
  }
  if (target !== undefined) line(pen, GREEN, [], level(target));
  paintCrossing(paper);
  // The true state and the applied input lie on top.
  const isMain = ({ name }) => Number(COLOURS[name] === BLUE);
  for (const { name, place } of [...series].sort((a, b) => isMain(a) - isMain(b))) {
    const isHeld = name !== "true" && name !== "estimate";
    const isTimed = layout.timing && (name === "applied" || name === "delay");
    const start = (row) => row[STEP] + (isTimed ? row[change] : 0);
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

// A name that is too long loses its middle.
function fitted(pen, name, room) {
  let text = name;
  for (let kept = name.length >> 1; kept > 0 && pen.measureText(text).width > room; kept--) {
    text = `${name.slice(0, kept)}…${name.slice(-kept)}`;
  }
  return text;
}

// A row for each link.
function paintStrips(canvas, links, colours) {
  const { pen, x } = sheet(canvas);
  pen.textAlign = "right";
  pen.textBaseline = "middle";
  links.forEach(({ name, place }, number) => {
    const top = number * STRIP_ROW;
    pen.fillStyle = BLACK;
    pen.fillText(fitted(pen, name, left - 6), left - 6, top + STRIP_ROW / 2);
    let start = 0;
    rows.forEach((row, index) => {
      if (rows[index + 1]?.[place] === row[place]) return;
      const from = x(rows[start][STEP]);
      pen.fillStyle = colours[row[place]];
      pen.fillRect(from, top + 1, x(row[STEP] + 1) - from, STRIP_ROW - 3);
      start = index + 1;
    });
  });
}

function paintAxis(canvas) {
  const { pen, width, first, span, x } = sheet(canvas);
  const { step, label } = layout.time;
  pen.textAlign = "center";
  pen.textBaseline = "top";
  for (const tick of ticks(first * step, (first + span) * step, Math.max(width / 120, 4))) {
    pen.fillRect(x(tick / step), 0, 1, 4);
    pen.fillText(short(tick, 9), x(tick / step), 6);
  }
  pen.fillText(label, (left + width - RIGHT) / 2, 22);
}

// A heading with a key, and a canvas below it. `setKey` gives a colour its text, or hides it.
function addPanel(label, colours) {
  const section = add(document.getElementById("panels"), "section");
  const header = add(section, "header");
  add(header, "b", label);
  const keys = colours.map((colour) => {
    const key = add(header, "span");
    add(key, "i").style.borderColor = colour;
    key.append("");
    return key;
  });
  const setKey = (index, text) => {
    keys[index].hidden = !text;
    keys[index].lastChild.data = text;
  };
  return { setKey, canvas: add(section, "canvas") };
}

function addSignal(label, signal) {
  const { series, target } = signal;
  const sides = sidesOf(signal);
  const colours = [...series.map(({ name }) => COLOURS[name]), GREEN, BLACK, VERMILION, "transparent"];
  const { setKey, canvas } = addPanel(label, colours);
  setKey(series.length, target === undefined ? "" : `target ${short(target)}`);
  setKey(series.length + 1, sides.length ? `limit ${sides.map((each) => short(each)).join(", ")}` : "");
  signals.push(signal);
  painters.push(() => {
    series.forEach(({ name, place }, index) => {
      setKey(index, `${name} ${short(rows.at(-1)?.[place] ?? null)}`);
    });
    const shown = scale(signal);
    const isMarked = signal === signals[0] && latest.crossingStep >= rows[0]?.[STEP];
    setKey(series.length + 2, isMarked && crossing ? "first crossing" : "");
    setKey(series.length + 3, shown.isCut ? "runs off the scale" : "");
    paintSignal(canvas, signal, shown);
  });
}

// `names` gives those of the outcomes, which may change as the run goes on.
function addStrips(label, links, names, colours) {
  const { setKey, canvas } = addPanel(label, colours);
  canvas.style.height = `${links.length * STRIP_ROW}px`;
  painters.push(() => {
    const totals = colours.map(() => 0);
    for (const { place } of links) for (const row of rows) totals[row[place]]++;
    totals.forEach((total, code) => setKey(code, total ? `${names()[code]} ${count(total)}` : ""));
    paintStrips(canvas, links, colours);
  });
}

function clear() {
  run = "";
  rows = [];
  signals = [];
  painters = [];
  for (const id of ["warnings", "about", "panels", "note"]) {
    document.getElementById(id).replaceChildren();
  }
}

function build() {
  const { actuators, sensors, timing } = layout;
  const ofActuators = (first) =>
    actuators.map((name, number) => ({ name, place: first + PER_ACTUATOR * number }));
  let place = 1 + PER_ACTUATOR * actuators.length;
  const ofSensors = sensors.map((name) => ({ name, place: place++ }));
  const effects = place + layout.panels.flatMap(({ series }) => series).length;
  for (const { label, series, limits: [lower, upper], target, actuator } of layout.panels) {
    const places = series.map((name) => ({ name, place: place++ }));
    const change = effects + 2 * (actuator ?? 0);
    addSignal(label, { series: places, limits: { lower, upper }, target, change });
  }
  if (actuators.length === 1) {
    const limits = { lower: null, upper: null };
    const [delay, depth] = [{ name: "delay", place: effects + 1 }, { name: "depth", place: DEPTH }];
    if (timing) addSignal(timing.label, { series: [delay], limits, change: effects });
    if (layout.hasDepth) addSignal("Buffer [steps ahead]", { series: [depth], limits });
  }
  const ofFates = [BLUE, VERMILION, PALE, GREY, SKY];
  addStrips("Command packets", ofActuators(FATE), () => latest.fateNames, ofFates);
  addStrips("Input from", ofActuators(SOURCE), () => layout.sources, [BLUE, SKY, PALE]);
  if (sensors.length) {
    addStrips("Measurements", ofSensors, () => layout.measurements, [BLUE, PALE]);
  }
  const axis = add(add(document.getElementById("panels"), "section"), "canvas");
  axis.className = "axis";
  painters.push(() => paintAxis(axis));
  const { pen } = sheet(axis);
  const widths = [...actuators, ...sensors].map((name) => pen.measureText(name).width + 8);
  left = Math.min(Math.max(LEAST_LEFT, ...widths), MOST_LEFT);
  introduce();
}

function introduce() {
  for (const text of layout.warnings) {
    add(document.getElementById("warnings"), "p", text).className = "warning";
  }
  for (const [name, value] of layout.about) {
    add(document.getElementById("about"), "dt", name);
    add(document.getElementById("about"), "dd", value);
  }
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

// A limit that was crossed comes before all else, until the run's answer tells of it.
function sayStatus(sentence, isBad) {
  const answer = latest.answer ?? "";
  const first = answer.includes(crossing) ? "" : crossing;
  const className = isBad || crossing !== "" ? "bad" : "good";
  say("answer", answer).className = className;
  say("status", `${first} ${sentence}`.trim()).className = className;
}

function show(news) {
  const hasChanged = news.status !== status || news.crossingStep !== latest.crossingStep;
  latest = news;
  crossing = news.crossing ?? "";
  if (news.run !== run) clear();
  if (news.layout) {
    ({ run, layout } = news);
    build();
  }
  if (news.rows && (news.rows.length || news.layout || hasChanged)) {
    rows = rows.concat(news.rows).slice(-layout.window);
    news.fates.forEach((fate, index) => {
      rows[index % rows.length][FATE + PER_ACTUATOR * Math.floor(index / rows.length)] = fate;
    });
    paint();
  }
  if (news.status !== status || news.layout) {
    const facts = document.getElementById("facts");
    facts.replaceChildren();
    for (const fact of news.facts ?? []) {
      const row = add(facts, "tr");
      for (const text of fact) add(row, "td", text).className = "long";
    }
  }
  status = news.status;
  const [sentence, isBad] = describe(news);
  document.title = say("folder", news.folder).textContent;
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
window.matchMedia("print").addEventListener("change", paint); // paper has its own width
follow();
