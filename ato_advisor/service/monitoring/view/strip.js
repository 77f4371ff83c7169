// The line's schematic: a lane for each branch, with its stations, substations and trains. A long one scrolls.
import { laneOf, positionText, widthOf, xOf } from "./geometry.js";
import { fit, spread, stack, widthOfText, wordsOf, wrap } from "./labels.js";
import { conditionOf, lateness, markOf } from "./marks.js";

const FULL_LOAD_KW = 4000;
const MOST_ROWS = 4;  // of ids beside a track; when they are full the schematic grows wider
const ROW = 1.3, TEXT = 1.05, ID = 8, MARKER = 1.9, WORD = 7.5, LEAST_SPACING = 4;  // in rem
const RAIL = "#9aa4ae";

export function add(parent, tag, attributes, text) {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return element;
}

function tagOf(train, font, rem) {
  const id = fit(train.id, font, ID * rem, true);
  const note = fit(train.problems.includes("late") ? lateness(train.lateness_s) : "", font, Infinity);
  return { train, id, note, width: id.width + (note.text ? note.width + 0.3 * rem : 0) + 0.9 * rem };
}

// The width, and for each row of lanes its names, its trains' tags and the heights of its tracks.
function layOut(svg, line, trains, rem) {
  const font = `${0.8 * rem}px ${getComputedStyle(svg).fontFamily}`, inRow = (items, row) => items.filter((each) => laneOf(line, each.place_m).row === row);
  const rows = Array.from({ length: 1 + Math.max(...line.lanes.map((lane) => lane.row)) }, (_, row) => ({
    stations: inRow(line.stations, row), substations: inRow(line.substations, row),
    tags: [0, 1].map((track) => inRow(trains, row).filter((t) => t.track === track).sort((a, b) => a.x - b.x).map((t) => tagOf(t, font, rem))),
  }));
  const needOf = (row) => Math.max(...row.tags.map((side) => side.reduce((sum, tag) => sum + tag.width, 0)));
  const word = Math.max(...line.stations.flatMap((station) => wordsOf(station.name)).map((text) => widthOfText(text.trimEnd(), font)));
  const columns = widthOf(line) + 1, names = columns * Math.max(Math.min(word, WORD * rem) + 0.7 * rem, LEAST_SPACING * rem);
  const crowds = rows.flatMap((row) => [needOf(row) / MOST_ROWS + 12 * rem, 3 * rem * row.substations.length, ...row.tags.map((side) => 1.2 * MARKER * rem * side.length)]);
  const shown = svg.parentElement.clientWidth, step = 10 * rem;  // in steps, so that the width does not change with each train
  const width = Math.max(shown, names, Math.max(...crowds) <= shown ? 0 : step * Math.ceil(Math.max(...crowds) / step)), spacing = width / columns;
  let top = 0;
  for (const row of rows) {
    row.names = row.stations.map((station) => wrap(station.name, font, spacing - 0.6 * rem));
    row.count = Math.min(Math.max(Math.ceil(2.5 * needOf(row) / width), 1), MOST_ROWS);
    row.named = top + (0.2 + TEXT * Math.max(0, ...row.names.map((lines) => lines.length))) * rem;
    const up = row.named + (1.1 + ROW * row.count) * rem;
    row.y = [up, up + 2 * rem];
    row.floor = row.y[1] + (2.2 + ROW * row.count) * rem;
    top = row.floor + (row.substations.length ? 2.4 : 0) * rem;
  }
  return { svg, line, font, rem, rows, width, height: top, spacing, px: (x) => spacing * (x + 0.5), at: (m) => spacing * (xOf(line, m) + 0.5), y: (m) => rows[laneOf(line, m).row].y };
}

function drawTracks({ svg, line, rows, px, at, y, font, rem }, restricted) {
  ["up", "down"].forEach((direction, track) => {
    for (const [from, to] of restricted.filter((r) => (r.direction ?? direction) === direction).flatMap((r) => r.places_m)) {
      add(svg, "line", { class: "restricted", x1: at(from), x2: at(to), y1: y(from)[track], y2: y(from)[track], stroke: "#F0E442", "stroke-width": rem });
    }
    for (const { row, xs } of line.lanes) {
      const level = rows[row].y[track], nose = (track ? -0.7 : 0.7) * rem, end = px(track ? xs[0] : xs.at(-1));
      add(svg, "path", { d: `M${px(xs[0])} ${level} H${px(xs.at(-1))}`, stroke: RAIL, "stroke-width": 0.15 * rem });
      add(svg, "path", { d: `M${end} ${level - 0.35 * rem} l${nose} ${0.35 * rem} l${-nose} ${0.35 * rem} z`, fill: RAIL });
    }
    for (const cut of line.cuts.filter((each) => (each.track ?? track) === track)) {
      const box = { x: at(cut.from_m) - 1.5, width: at(cut.to_m) - at(cut.from_m) + 3, y: y(cut.from_m)[track] - 0.3 * rem, height: 0.6 * rem };
      add(add(svg, "rect", { class: "cut", ...box, fill: "white", stroke: "black" }), "title", {}, `${cut.id}: ${cut.from_m < cut.to_m ? "dead section" : "insulator"}`);
    }
  });
  const middle = (m) => (y(m)[0] + y(m)[1]) / 2;
  for (const [from, to] of line.joins) {  // a join that closes a loop leads back under the tracks
    const low = rows[laneOf(line, from).row].floor - 1.35 * rem, back = at(to) < at(from);
    const d = back ? `M${at(from)} ${middle(from)} V${low} H${at(to)} V${middle(to)}` : `M${at(from)} ${middle(from)} L${at(to)} ${middle(to)}`;
    add(add(svg, "path", { class: "join", d, fill: "none", stroke: "#CC79A7", "stroke-width": 0.2 * rem }), "title", {}, `Junction at ${positionText(line, from)}`);
    for (const m of [from, to]) add(svg, "path", { d: `M${at(m)} ${y(m)[0]} V${y(m)[1]}`, stroke: "#CC79A7", "stroke-width": 0.3 * rem });
  }
  for (const { id, row, xs } of line.lanes.slice(1)) {
    add(svg, "text", { class: "branch", x: px((xs[0] + xs.at(-1)) / 2), y: rows[row].y[0] + 1.28 * rem }, fit(id, font, px(xs.at(-1)) - px(xs[0])).text);
  }
}

function drawStations({ svg, line, at, rem }, { stations, names, named, y }) {
  stations.forEach((station, i) => {
    const x = at(station.place_m), served = ["up", "down"].flatMap((direction, track) => ((station.direction ?? direction) === direction ? [y[track]] : []));
    add(svg, "path", { class: "tick", d: `M${x} ${named + 0.2 * rem} V${served.at(-1)}`, stroke: "#d0d7de" });
    for (const cy of served) add(svg, "circle", { cx: x, cy, r: 0.25 * rem, fill: "white", stroke: "#57606a", "stroke-width": 0.1 * rem });
    const text = add(svg, "text", { class: "station", "data-name": station.name });
    names[i].forEach((words, n) => add(text, "tspan", { x, y: named - (0.15 + TEXT * (names[i].length - 1 - n)) * rem }, words));
    add(text, "title", {}, `${station.name}, ${positionText(line, station.place_m)}`);
  });
}

function drawSubstations({ svg, line, at, font, width, rem }, { substations, floor }, frame) {
  const room = Math.min(width / substations.length - 0.4 * rem, ID * rem), tall = 1.2 * rem;
  const boxes = substations.map((substation) => {
    const [kw, out] = [frame.substations[line.substations.indexOf(substation)]?.kw, frame.out_of_service.includes(substation.id)];
    const load = out ? "out" : kw === undefined ? "–" : `${(kw / 1000).toFixed(1)}${room > 3.2 * rem ? " MW" : ""}`;
    const lines = [substation.id, load].map((text) => fit(text, font, room, true));
    return { kw: kw ?? 0, out, lines, at: at(substation.place_m), width: Math.max(...lines.map((each) => each.width)) + 0.4 * rem };
  }).sort((a, b) => a.at - b.at);
  for (const { kw, out, lines, at: centre, x } of spread(boxes, width)) {
    const bar = { x: centre - 0.4 * rem, width: 0.8 * rem }, filled = tall * Math.min(Math.max(kw, 0) / FULL_LOAD_KW, 1);
    add(svg, "rect", { ...bar, y: floor - tall, height: tall, fill: out ? "#a33e00" : "#e4e8ec" });
    add(svg, "rect", { ...bar, y: floor - filled, height: filled, fill: "#0072B2" });
    lines.forEach(({ text }, i) => add(svg, "text", { class: "load", x, y: floor + (0.95 + 1.1 * i) * rem }, text));
  }
}

function drawFlows({ svg, rem }, tags, flows) {
  const byId = new Map(tags.map((tag) => [tag.train.id, tag]));
  const arrow = add(add(svg, "defs", {}), "marker", { id: "arrow", viewBox: "0 0 6 6", refX: 6 + 0.6 * 6 / 1.1, refY: 3, markerUnits: "userSpaceOnUse", markerWidth: 1.1 * rem, markerHeight: 1.1 * rem, orient: "auto" });
  add(arrow, "path", { d: "M0 0 L6 3 L0 6 z", fill: "#009E73" });
  for (const flow of flows) {
    const [a, b] = [byId.get(flow.from), byId.get(flow.to)], bend = a.y === b.y ? (a.train.track ? -2 : 2) * rem : 0;
    const d = `M${a.at} ${a.y} Q${(a.at + b.at) / 2} ${(a.y + b.y) / 2 + bend} ${b.at} ${b.y}`;
    const style = { fill: "none", stroke: "#009E73", "stroke-width": rem * (0.1 + flow.kw / 12000), "stroke-dasharray": `${0.6 * rem} ${0.25 * rem}` };
    add(add(svg, "path", { class: "flow", d, ...style, "marker-end": "url(#arrow)" }), "title", {}, `${flow.kw} kW from ${flow.from} to ${flow.to}, as computed`);
  }
}

function drawTrain({ svg, line, rem }, { train, at, y }, chosen) {
  const [fill, sign, ink] = markOf(train), nose = train.direction === "up" ? rem : -rem, condition = conditionOf(train);
  const group = add(svg, "g", { class: "train", "data-id": train.id, transform: `translate(${at} ${y})` });
  const outline = { stroke: chosen || condition ? "black" : "white", "stroke-width": (chosen ? 0.22 : 0.08) * rem };
  add(group, "path", { d: `M${-0.85 * nose} ${-0.6 * rem} h${1.2 * nose} l${0.6 * nose} ${0.6 * rem} l${-0.6 * nose} ${0.6 * rem} h${-1.2 * nose} z`, fill, ...outline });
  add(group, "text", { x: -0.1 * nose, y: 0.3 * rem, fill: ink, "font-weight": 600 }, sign);
  const doing = train.silent_s ? `last heard ${train.silent_s} s ago` : `${train.problems.join(", ") || condition || train.motion}, ${(3.6 * train.speed_mps).toFixed(0)} km/h`;
  add(group, "title", {}, `${train.id}${train.train_type ? ` (${train.train_type})` : ""}: ${doing}, at ${positionText(line, train.place_m)}`);
}

function drawTag({ svg, rem }, { train, id, note, width, x, level }, chosen) {
  const group = add(svg, "g", { class: `tag${train.problems.length ? " problem" : ""}${chosen ? " chosen" : ""}`, "data-id": train.id });
  const left = x - width / 2, base = level + 0.28 * rem;
  add(group, "rect", { x: left + 0.15 * rem, y: level - 0.56 * rem, width: width - 0.3 * rem, height: 1.12 * rem, rx: 0.2 * rem });
  add(group, "text", { x: left + 0.45 * rem + id.width / 2, y: base }, id.text);
  if (note.text) add(group, "text", { x: left + width - 0.45 * rem - note.width / 2, y: base }, note.text);
  add(group, "title", {}, train.id);
}

export function drawStrip(svg, line, frame, selected, rem) {
  const strip = layOut(svg, line, frame.trains, rem), { rows, width, px } = strip;
  svg.replaceChildren();
  Object.assign(svg.style, { width: `${width}px`, height: `${strip.height}px` });
  drawTracks(strip, frame.restricted);
  for (const row of rows) {
    drawStations(strip, row);
    drawSubstations(strip, row, frame);
    row.tags.forEach((side, track) => {
      // A marker is far longer than its train, so trains that are close together stand nose to tail.
      spread(side.map(({ train }) => ({ at: px(train.x), width: MARKER * rem })), width).forEach((marker, i) => (side[i].at = marker.x));
      for (const tag of stack(side, row.count, width)) {
        [tag.y, tag.level] = [row.y[track], row.y[track] + (track ? 1 : -1) * (1.45 + ROW * tag.row) * rem];
        add(svg, "line", { x1: tag.at, y1: tag.y, x2: tag.x, y2: tag.level, stroke: "#57606a", "stroke-width": tag.train.id === selected ? 2 : 0.7 });
      }
    });
  }
  const tags = rows.flatMap((row) => row.tags.flat());
  drawFlows(strip, tags, frame.flows);
  for (const tag of tags) for (const draw of [drawTrain, drawTag]) draw(strip, tag, tag.train.id === selected);
}
