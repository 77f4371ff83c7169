// The four charts. The two over time share one axis, which follows the clock.
import { fit } from "./labels.js";
import { branchAt, endsOf } from "./marks.js";

const [BLUE, VERMILION, GREEN, GREY] = ["#0072B2", "#D55E00", "#009E73", "#767676"];
export const PAST_S = 600;
const AHEAD_S = 120;
const FONT = getComputedStyle(document.body).fontFamily;

// plotly reads markup and templates in its labels.
const label = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/%\{/g, "%\u200b{");
const trace = (points, line, more = {}) => ({ x: points.map((p) => p[0]), y: points.map((p) => p[1]), mode: "lines", line, ...more });
const GAP = [null, null];

function draw(id, rem, data, layout, leftRem = 3.5) {
  for (const axis of ["xaxis", "yaxis", "yaxis2"]) if (layout[axis]) Object.assign(layout[axis], { fixedrange: true, tickangle: 0, ticks: "", gridcolor: "#edf0f3", zeroline: false });
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
  const margin = { l: leftRem * rem, r: 0.5 * rem, t: (layout.showlegend === false ? 0.4 : 1.8) * rem, b: (layout.xaxis.title ? 2.8 : 1.4) * rem };
  // plotly would follow only the window, and the panels also change with what is in them.
  const { clientWidth: width, clientHeight: height } = document.getElementById(id);
  Plotly.react(id, data, { width, height, font: { size: 0.78 * rem, family: FONT }, margin, legend, showlegend: true, ...layout }, { displayModeBar: false });
}

const title = (text) => ({ text, standoff: 6 });

const narrow = (id, rem) => document.getElementById(id).clientWidth < 36 * rem;

function clockAxis(nowS, clock, sparse) {
  const tickvals = [], everyS = sparse ? 240 : 120;
  for (let s = Math.ceil((nowS - PAST_S) / everyS) * everyS; s <= nowS + AHEAD_S; s += everyS) tickvals.push(s);
  return { range: [nowS - PAST_S, nowS + AHEAD_S], tickvals, ticktext: tickvals.map((s) => clock(s).slice(0, 5)) };
}

const nowLine = (nowS) => ({ type: "line", x0: nowS, x1: nowS, yref: "paper", y0: 0, y1: 1, line: { color: "black", width: 1 } });

// A curve that passes a join is broken there, since the track beyond is drawn elsewhere.
function brokenAtJoins(line, points) {
  const apart = (a, b) => line.joins.length && (branchAt(line, a) !== branchAt(line, b) || Math.abs(a - b) > 0.5 * (line.branches[0].to_m - line.branches[0].from_m));
  return points.flatMap((point, i) => (i && apart(points[i - 1][1], point[1]) ? [GAP, point] : [point]));
}

function branchBands({ branches }, axis, scale = 1) {
  const other = axis === "x" ? "y" : "x", across = { [`${other}ref`]: "paper", [`${other}0`]: 0, [`${other}1`]: 1 };
  return branches.slice(1).map((branch) => ({
    type: "rect", [`${axis}0`]: scale * branch.from_m, [`${axis}1`]: scale * branch.to_m, ...across, layer: "below", fillcolor: "#f1f4f7", line: { width: 0 },
    label: { text: label(branch.id), textposition: "top left", font: { color: GREY } },
  }));
}

function pastOf(past, id, every = 1) {
  return past.filter(([, trains], i) => Object.hasOwn(trains, id) && (i % every === 0 || i === past.length - 1)).map(([s, trains]) => [s, ...trains[id]]);
}

export function drawTimeDistance({ line, frame, past, selected, clock, rem }) {
  const ids = [...new Set(past.filter((_, i) => i % 20 === 0).flatMap(([, trains]) => Object.keys(trains)).concat(frame.trains.map((t) => t.id)))];
  const paths = (mine) => ids.filter((id) => (id === selected) === mine).flatMap((id) => [...brokenAtJoins(line, pastOf(past, id, 4)), GAP]);
  const plans = (mine) => frame.trains.filter((t) => (t.id === selected) === mine).flatMap((t) => [...brokenAtJoins(line, [[frame.now_s, t.position_m], ...t.planned]), GAP]);
  const data = [[false, BLUE, 1], [true, VERMILION, 3]].flatMap(([mine, color, width]) => [
    trace(paths(mine), { color, width }, { hoverinfo: "skip" }), trace(plans(mine), { color, width, dash: "dot" }, { hoverinfo: "skip" }),
  ]);
  const [first, last] = endsOf(line);
  const spare = 0.03 * (last - first), sparse = narrow("time-distance", rem), leftRem = sparse ? 6.5 : 9;
  // Stations are named where there is room for a line of text; the termini always.
  const apartM = (last - first + 2 * spare) * rem / (document.getElementById("time-distance").clientHeight - 1.8 * rem), end = line.stations.at(-1), named = [];
  for (const s of line.stations) {
    if (!named.length || s === end || Math.min(s.position_m - named.at(-1).position_m, end.position_m - s.position_m) >= apartM) named.push(s);
  }
  const ticktext = named.map((s) => label(fit(s.name, `${0.78 * rem}px ${FONT}`, (leftRem - 0.3) * rem).text));
  const yaxis = { range: [first - spare, last + spare], tickvals: named.map((s) => s.position_m), ticktext };
  draw("time-distance", rem, data, { xaxis: clockAxis(frame.now_s, clock, sparse), yaxis, showlegend: false, shapes: [nowLine(frame.now_s), ...branchBands(line, "y")] }, leftRem);
}

export function drawPower({ line, frame, power, clock, rem }) {
  const { start_s: start, total_kw: total, sections_kw: sections } = frame.forecast, before = power.filter(([s]) => s < start);
  const names = line.sections.map(label);
  const sparse = narrow("power", rem), fitting = Math.max(Math.floor(0.45 * (document.getElementById("power").clientHeight / rem - 3.2)), 1);
  const heat = {
    type: "heatmap", yaxis: "y2", x: [...before.map(([s]) => s), ...sections[0].map((_, i) => start + 2 * i)], y: names,
    z: sections.map((ahead, i) => [...before.map(([, , kw]) => kw[i]), ...ahead].map((kw) => kw / 1000)),
    colorscale: [[0, "#f7fbff"], [1, "#08306b"]], zmin: 0, zmax: 6, showscale: false, hovertemplate: "%{y}: %{z:.1f} MW<extra></extra>",
  };
  const data = [
    trace(power.map(([s, kw]) => [s, kw / 1000]), { color: BLUE, width: 1.5 }, { name: "All substations" }),
    trace(total.map((kw, i) => [start + i, kw / 1000]), { color: BLUE, width: 1.5, dash: "dot" }, { showlegend: false }),
    heat,
  ];
  if (frame.threshold_kw) {
    data.push(trace([-PAST_S, AHEAD_S].map((s) => [frame.now_s + s, frame.threshold_kw / 1000]), { color: VERMILION, dash: "dash", width: 1.5 }, { name: "Peak threshold" }));
  }
  draw("power", rem, data, {
    xaxis: { ...clockAxis(frame.now_s, clock, sparse), anchor: "y2" }, yaxis: { domain: [0.58, 1], rangemode: "tozero", nticks: 4, title: title("MW") },
    yaxis2: { domain: [0, 0.5], type: "category", dtick: Math.ceil(names.length / fitting) }, shapes: [nowLine(frame.now_s)],
  }, sparse ? 6.5 : 9);
}

export function drawVoltage({ line, frame, selected, rem }) {
  const ties = line.substations.map((s, i) => [s.position_m / 1000, frame.substations[i].voltage_v]);
  const fed = (track) => [...ties, ...frame.train_voltages.filter(([, v, own]) => own === track && v > 0).map(([m, v]) => [m / 1000, v])].sort((a, b) => a[0] - b[0]);
  const along = (track) => line.branches.flatMap((branch) => [...fed(track).filter(([km]) => branchAt(line, 1000 * km) === branch), GAP]);
  const ends = endsOf(line).map((m) => m / 1000);
  const level = (v, name, dash) => trace(ends.map((km) => [km, v]), { color: GREY, width: 1, dash }, { name });
  const data = [
    trace(along(0), { color: BLUE }, { name: "Up" }), trace(along(1), { color: GREEN, dash: "dash" }, { name: "Down" }),
    level(line.max1_v, "Burning above", "dot"), level(line.knee_v, "Less force below", "dash"),
  ];
  const km = frame.trains.find((train) => train.id === selected)?.position_m / 1000;
  const shapes = Number.isNaN(km) ? [] : [{ ...nowLine(km), line: { color: VERMILION, width: 2 } }];
  draw("voltage", rem, data, { xaxis: { title: title(line.branches.length > 1 ? "Main line (km), then each branch" : "Position (km)") }, yaxis: { title: title("V") }, shapes: [...shapes, ...branchBands(line, "x", 0.001)] });
}

export function drawSpeed({ frame, past, selected, detail, rem }) {
  if (!detail || !frame.trains.some((each) => each.id === selected)) return Plotly.purge("speed");
  const { position_m: along, limit_mps: limits, permille, pieces } = detail.leg, sign = Math.sign(along.at(-1) - along[0]);
  const onLeg = (m) => pieces.filter(([from, to]) => from <= m && m <= to).map(([from, , at]) => at + m - from)[0];
  // The trip before may have covered the same track the other way.
  const seen = pastOf(past, selected).map(([, m, mps]) => [onLeg(m), 3.6 * mps]);
  const driven = seen.slice(seen.findLastIndex(([m], i) => m === undefined || (i > 0 && sign * (seen[i - 1][0] - m) > 5)) + 1);
  const data = [
    trace(along.map((m, i) => [m, 3.6 * limits[i]]), { color: "black", width: 1, dash: "dash", shape: "hv" }, { name: "Limit" }),
    trace(detail.position_m.map((m, i) => [m, 3.6 * detail.speed_mps[i]]), { color: BLUE, dash: "dot" }, { name: "Advice" }),
    trace(driven, { color: VERMILION, width: 2.5 }, { name: "Driven" }),
    trace(along.map((m, i) => [m, permille[i]]), { color: GREY, width: 1 }, { name: "Gradient", yaxis: "y2", fill: "tozeroy" }),
  ];
  const steepest = Math.max(5, ...permille.map(Math.abs));
  draw("speed", rem, data, {
    xaxis: { range: [along[0], along.at(-1)], anchor: "y2", nticks: 6, tickformat: "d", title: title("Position (m)") },
    yaxis: { domain: [0.27, 1], rangemode: "tozero", nticks: 5, title: title("km/h") }, yaxis2: { domain: [0, 0.18], range: [-steepest, steepest], tickvals: [0], title: title("‰") },
  });
}
