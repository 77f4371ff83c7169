// The line as a strip: stations, substations with their load, trains with their ids, and braking energy on its way.
import { fit, spread, stack } from "./labels.js";
import { conditionOf, endsOf, lateness, markOf, stopM } from "./marks.js";

const FULL_LOAD_KW = 4000;
const MOST_ROWS = 4;  // of ids beside a track; when they are full the strip grows wider, and scrolls
const ROW = 1.3, ID = 8, MARKER = 1.9;  // in rem: a row's height, the widest id, and a train's length

function add(parent, tag, attributes, text) {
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

function layOut(svg, line, trains, rem) {
  const font = `${0.8 * rem}px ${getComputedStyle(svg).fontFamily}`;
  const tags = [0, 1].map((track) => trains.filter((t) => t.track === track).sort((a, b) => a.position_m - b.position_m).map((t) => tagOf(t, font, rem)));
  const need = Math.max(...tags.map((side) => side.reduce((sum, tag) => sum + tag.width, 0)));
  const least = Math.max(need / MOST_ROWS + 12 * rem, ...tags.map((side) => 1.2 * MARKER * rem * side.length), 2.4 * rem * line.stations.length, 2.2 * rem * line.substations.length);
  const shown = svg.parentElement.clientWidth, step = 10 * rem;  // in steps, so that it does not twitch with each train
  const width = least <= shown ? shown : step * Math.ceil(least / step);
  const rows = Math.min(Math.max(Math.ceil(1.5 * need / width), 2), MOST_ROWS);
  const [first, last] = endsOf(line);
  const edge = Math.min(3.5 * rem, 0.07 * width), within = (px) => Math.max(rem, Math.min(px, width - rem));  // a depot may lie far off
  const up = (3.4 + ROW * rows) * rem, down = up + 2.3 * rem, floor = down + (2.7 + ROW * rows) * rem;
  return { svg, font, rem, tags, width, rows, floor, y: [up, down], x: (m) => within(edge + (width - 2 * edge) * (m - first) / (last - first)) };
}

function drawTracks({ svg, x, y, rem }, { branches, cuts }, restrictions) {
  ["up", "down"].forEach((direction, track) => {
    const level = { y1: y[track], y2: y[track] }, nose = (track ? -0.5 : 0.5) * rem;
    for (const [from, to] of restrictions.filter((r) => (r.direction ?? direction) === direction).flatMap((r) => r.drawn_m)) {
      add(svg, "line", { x1: x(from), x2: x(to), ...level, stroke: "#F0E442", "stroke-width": rem });
    }
    for (const { from_m: first, to_m: last } of branches) {
      add(svg, "line", { x1: x(first), x2: x(last), ...level, stroke: "#9aa4ae", "stroke-width": 0.15 * rem });
      add(svg, "path", { d: `M${x(track ? first : last)} ${y[track] - 0.35 * rem} l${1.4 * nose} ${0.35 * rem} l${-1.4 * nose} ${0.35 * rem} z`, fill: "#9aa4ae" });
    }
    for (const cut of cuts.filter((each) => (each.track ?? track) === track)) {
      const box = { x: x(cut.from_m) - 1.5, width: x(cut.to_m) - x(cut.from_m) + 3, y: y[track] - 0.3 * rem, height: 0.6 * rem };
      add(add(svg, "rect", { class: "cut", ...box, fill: "white", stroke: "black" }), "title", {}, `${cut.id}: ${cut.from_m < cut.to_m ? "dead section" : "insulator"}`);
    }
  });
}

// Each branch is drawn after the main line. A line below the tracks leads from where a train leaves to where it goes on.
function drawJoins({ svg, x, y, floor, font, rem }, { branches, joins }) {
  joins.forEach(([from, to], i) => {
    const low = floor - (1.9 + 0.25 * (i % 3)) * rem, style = { fill: "none", stroke: "#CC79A7", "stroke-width": 0.12 * rem };
    add(svg, "path", { class: "join", d: `M${x(from)} ${y[0]} V${low} H${x(to)} V${y[0]}`, ...style });
    for (const m of [from, to]) for (const cy of y) add(svg, "circle", { cx: x(m), cy, r: 0.22 * rem, fill: style.stroke });
  });
  for (const { id, from_m: first, to_m: last } of branches.length > 1 ? branches : []) {
    add(svg, "text", { class: "branch", x: (x(first) + x(last)) / 2, y: (y[0] + y[1]) / 2 + 0.28 * rem }, fit(id, font, x(last) - x(first)).text);
  }
}

function drawStations({ svg, x, y, font, width, rem }, stations) {
  const room = width / Math.ceil(stations.length / 2) - 0.6 * rem;
  const boxes = stations.map((station, i) => {
    const name = fit(station.name, font, Math.min(room, 16 * rem));
    return { station, name, row: i % 2, at: x(station.position_m), width: name.width + 0.6 * rem };
  });
  for (const row of [0, 1]) spread(boxes.filter((box) => box.row === row), width);
  for (const { station, row, at, x: middle } of boxes) {
    const down = x(stopM(station, "down")), top = (1.2 + 1.1 * row) * rem;
    const across = station.direction === "up" ? "" : `L${down} ${y[1] - 0.7 * rem} v${1.4 * rem}`;
    const through = station.direction === "down" ? `V${y[0] - 0.7 * rem} m0 ${1.4 * rem}` : `V${y[0] + 0.7 * rem}`;
    add(svg, "path", { d: `M${middle} ${top} L${at} ${2.7 * rem} ${through} ${across}`, fill: "none", stroke: "#d0d7de" });
  }
  for (const { station, name, row, x: middle } of boxes) {
    add(add(svg, "text", { class: "station", x: middle, y: (0.95 + 1.1 * row) * rem }, name.text), "title", {}, station.name);
  }
}

function drawSubstations({ svg, x, font, floor, width, rem }, substations, frame) {
  const room = width / substations.length - 0.4 * rem, roomy = room > 6.5 * rem, tall = 1.6 * rem;
  const boxes = substations.map((substation, i) => {
    const [kw, out] = [frame.substations[i]?.kw, frame.out_of_service.includes(substation.id)];
    const load = out ? "out" : kw === undefined ? "–" : `${(kw / 1000).toFixed(1)}${roomy ? " MW" : ""}`;
    const lines = (roomy ? [`${fit(substation.id, font, room - 4.5 * rem, true).text}: ${load}`] : [substation.id, load]).map((text) => fit(text, font, room, true));
    return { kw: kw ?? 0, out, lines, at: x(substation.position_m), width: Math.max(...lines.map((each) => each.width)) + 0.4 * rem };
  });
  for (const { kw, out, lines, at, x: middle } of spread(boxes, width)) {
    const bar = { x: at - 0.4 * rem, width: 0.8 * rem }, filled = tall * Math.min(Math.max(kw, 0) / FULL_LOAD_KW, 1);
    add(svg, "rect", { ...bar, y: floor - tall, height: tall, fill: out ? "#a33e00" : "#e4e8ec" });
    add(svg, "rect", { ...bar, y: floor - filled, height: filled, fill: "#0072B2" });
    lines.forEach(({ text }, i) => add(svg, "text", { x: middle, y: floor + (1 + 1.1 * i) * rem }, text));
  }
  return floor + (roomy ? 1.3 : 2.4) * rem;
}

function drawFlows({ svg, y, tags, rem }, flows) {
  const byId = new Map(tags.flat().map((tag) => [tag.train.id, tag])), middle = (y[0] + y[1]) / 2;
  const arrow = add(add(svg, "defs", {}), "marker", { id: "arrow", viewBox: "0 0 6 6", refX: 6 + 0.6 * 6 / 1.1, refY: 3, markerUnits: "userSpaceOnUse", markerWidth: 1.1 * rem, markerHeight: 1.1 * rem, orient: "auto" });
  add(arrow, "path", { d: "M0 0 L6 3 L0 6 z", fill: "#009E73" });
  for (const flow of flows) {
    const [a, b] = [byId.get(flow.from), byId.get(flow.to)], [ay, by] = [y[a.train.track], y[b.train.track]];
    const d = `M${a.at} ${ay} Q${(a.at + b.at) / 2} ${ay === by ? 2 * middle - ay : middle} ${b.at} ${by}`;
    const style = { fill: "none", stroke: "#009E73", "stroke-width": rem * (0.1 + flow.kw / 12000), "stroke-dasharray": `${0.6 * rem} ${0.25 * rem}` };
    add(add(svg, "path", { class: "flow", d, ...style, "marker-end": "url(#arrow)" }), "title", {}, `${flow.kw} kW from ${flow.from} to ${flow.to}`);
  }
}

function drawTrain({ svg, y, rem }, { train, at }, chosen) {
  const [fill, sign, ink] = markOf(train), nose = train.direction === "up" ? rem : -rem, condition = conditionOf(train);
  const group = add(svg, "g", { class: "train", "data-id": train.id, transform: `translate(${at} ${y[train.track]})` });
  const outline = { stroke: chosen || condition ? "black" : "white", "stroke-width": (chosen ? 0.22 : 0.08) * rem };
  add(group, "path", { d: `M${-0.85 * nose} ${-0.6 * rem} h${1.2 * nose} l${0.6 * nose} ${0.6 * rem} l${-0.6 * nose} ${0.6 * rem} h${-1.2 * nose} z`, fill, ...outline });
  add(group, "text", { x: -0.1 * nose, y: 0.3 * rem, fill: ink, "font-weight": 600 }, sign);
  add(group, "title", {}, `${train.id}${train.train_type ? ` (${train.train_type})` : ""}: ${train.problems.join(", ") || condition || train.mode}, ${(3.6 * train.speed_mps).toFixed(0)} km/h`);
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
  const strip = layOut(svg, line, frame.trains, rem), { tags, width, x, y } = strip;
  svg.replaceChildren();
  drawTracks(strip, line, frame.restrictions);
  drawJoins(strip, line);
  drawStations(strip, line.stations);
  const height = drawSubstations(strip, line.substations, frame);
  Object.assign(svg.style, { width: `${width}px`, height: `${height}px` });
  tags.forEach((side, track) => {
    // A marker is far longer than its train, so trains that are close together stand nose to tail.
    spread(side.map(({ train }) => ({ at: x(train.position_m), width: MARKER * rem })), width).forEach((marker, i) => (side[i].at = marker.x));
    for (const tag of stack(side, strip.rows, width)) {
      tag.level = y[track] + (track ? 1 : -1) * (1.55 + ROW * tag.row) * rem;
      add(svg, "line", { x1: tag.at, y1: y[track], x2: tag.x, y2: tag.level, stroke: "#57606a", "stroke-width": tag.train.id === selected ? 2 : 0.7 });
    }
  });
  drawFlows(strip, frame.flows);
  for (const tag of tags.flat()) for (const draw of [drawTrain, drawTag]) draw(strip, tag, tag.train.id === selected);
}
