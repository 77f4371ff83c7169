// The four charts. What was reported or computed is a solid line, and what is planned or forecast is dotted.
import { onRoute, xOf } from "./geometry.js";
import { widthOfText } from "./labels.js";

const [BLUE, VERMILION, GREEN, GREY] = ["#0072B2", "#D55E00", "#009E73", "#767676"];
export const PAST_S = 600;
export const CHARTS = ["time-distance", "speed", "power", "voltage"];
const AHEAD_S = 120, LONGEST_GAP_S = 3;
const FONT = getComputedStyle(document.body).fontFamily;

// plotly reads markup and templates in its labels.
const label = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/%\{/g, "%\u200b{");
const trace = (points, line, more = {}) => ({ x: points.map((p) => p[0]), y: points.map((p) => p[1]), mode: "lines", line, hoverinfo: "skip", ...more });
const GAP = [null, null];

function draw(id, rem, data, layout, leftRem = 3.5) {
  for (const axis of ["xaxis", "yaxis", "yaxis2"]) if (layout[axis]) layout[axis] = { fixedrange: true, tickangle: 0, ticks: "", gridcolor: "#edf0f3", zeroline: false, ...layout[axis] };
  const margin = { l: leftRem * rem, r: 0.5 * rem, t: 0.4 * rem, b: 1.5 * rem };
  // plotly would follow only the window, and the panels also change with what is in them.
  const { clientWidth: width, clientHeight: height } = document.getElementById(id);
  Plotly.react(id, data, { width, height, font: { size: 0.78 * rem, family: FONT }, margin, showlegend: false, ...layout }, { displayModeBar: false });
}

const title = (text) => ({ text, standoff: 6 });
const narrow = (id, rem) => document.getElementById(id).clientWidth < 42 * rem;
const upright = (at, line = { color: "black", width: 1 }) => ({ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line });

function clockAxis(nowS, clock, sparse) {
  const tickvals = [], everyS = sparse ? 240 : 120;
  for (let s = Math.ceil((nowS - PAST_S) / everyS) * everyS; s <= nowS + AHEAD_S; s += everyS) tickvals.push(s);
  return { range: [nowS - PAST_S, nowS + AHEAD_S], tickvals, ticktext: tickvals.map((s) => clock(s).slice(0, 5)) };
}

// Times and places as a curve. It is broken where it leaves the route, and where a loop closes.
function curve(line, route, points) {
  const drawn = points.map(([s, m]) => (m !== null && onRoute(line, route, m) ? [s, xOf(line, m)] : GAP));
  return [...drawn.flatMap((point, i) => (i && Math.abs(point[1] - drawn[i - 1][1]) > 2 ? [GAP, point] : [point])), GAP];
}

// Every fourth second. A second in which the train was silent is a gap.
function pastOf(past, id) {
  return past.filter((_, i) => i % 4 === 0 || i === past.length - 1).map(([s, trains]) => [s, Object.hasOwn(trains, id) ? trains[id][0] : null]);
}

// It shows the chosen train's route, and as many stations around the train as there is room to name.
export function drawTimeDistance({ line, frame, past, selected, focus, clock, rem }) {
  const ids = [...new Set(past.filter((_, i) => i % 20 === 0).flatMap(([, trains]) => Object.keys(trains)).concat(frame.trains.map((t) => t.id)))];
  const paths = (mine) => ids.filter((id) => (id === selected) === mine).flatMap((id) => curve(line, focus.route, pastOf(past, id)));
  const plans = (mine) => frame.trains.filter((t) => (t.id === selected) === mine && !t.silent_s).flatMap((t) => curve(line, focus.route, [[frame.now_s, t.place_m], ...t.planned]));
  const data = [[false, BLUE, 1], [true, VERMILION, 3]].flatMap(([mine, color, width]) => [trace(paths(mine), { color, width }), trace(plans(mine), { color, width, dash: "dot" })]);
  const stations = line.stations.filter((s) => onRoute(line, focus.route, s.place_m)).map((s) => ({ name: s.name, x: xOf(line, s.place_m) })).sort((a, b) => a.x - b.x);
  const panel = document.getElementById("time-distance"), count = Math.max(Math.floor((panel.clientHeight / rem - 2) / 1.25), 3);
  const nearest = stations.findLastIndex((s) => s.x <= focus.x), first = Math.max(Math.min(nearest - (count >> 1) + 1, stations.length - count), 0);
  const named = stations.slice(first, first + count), font = `${0.78 * rem}px ${FONT}`;
  const leftRem = Math.min(Math.max(...stations.map((s) => widthOfText(s.name, font))) + 0.5 * rem, 0.45 * panel.clientWidth) / rem;
  const yaxis = { range: [named[0].x - 0.4, named.at(-1).x + 0.4], tickvals: named.map((s) => s.x), ticktext: named.map((s) => label(s.name)) };
  draw("time-distance", rem, data, { xaxis: clockAxis(frame.now_s, clock, narrow("time-distance", rem)), yaxis, shapes: [upright(frame.now_s)] }, leftRem);
}

export function drawPower({ line, frame, power, clock, rem }) {
  const { start_s: start, total_kw: total, sections_kw: sections } = frame.forecast, before = power.filter(([s]) => s < start);
  const names = line.sections.map(label), fitting = Math.max(Math.floor(0.45 * (document.getElementById("power").clientHeight / rem - 2)), 1);
  const heat = {
    type: "heatmap", yaxis: "y2", x: [...before.map(([s]) => s), ...(sections[0] ?? []).map((_, i) => start + 2 * i)], y: names,
    z: sections.map((ahead, i) => [...before.map(([, , kw]) => kw[i]), ...ahead].map((kw) => kw / 1000)),
    colorscale: [[0, "#f7fbff"], [1, "#08306b"]], zmin: 0, zmax: 6, showscale: false, hovertemplate: "%{y}: %{z:.1f} MW<extra></extra>",
  };
  const computed = power.flatMap(([s, kw], i) => [...(i && s - power[i - 1][0] > LONGEST_GAP_S ? [GAP] : []), [s, kw / 1000]]);
  const threshold = frame.threshold_kw ? [-PAST_S, AHEAD_S].map((s) => [frame.now_s + s, frame.threshold_kw / 1000]) : [];
  const data = [
    trace(computed, { color: BLUE, width: 1.5 }), trace(total.map((kw, i) => [start + i, kw / 1000]), { color: BLUE, width: 1.5, dash: "dot" }),
    heat, trace(threshold, { color: VERMILION, dash: "dash", width: 1.5 }),
  ];
  draw("power", rem, data, {
    xaxis: { ...clockAxis(frame.now_s, clock, narrow("power", rem)), anchor: "y2" }, yaxis: { domain: [0.58, 1], rangemode: "tozero", nticks: 4, title: title("MW") },
    yaxis2: { domain: [0, 0.5], type: "category", dtick: Math.ceil(names.length / fitting), automargin: true }, shapes: [upright(frame.now_s)],
  }, 4.5);
}

// Along the chosen train's route.
export function drawVoltage({ line, frame, focus, rem }) {
  const drawn = (rows) => rows.filter(([m]) => onRoute(line, focus.route, m)).map(([m, ...rest]) => [xOf(line, m), ...rest]).sort((a, b) => a[0] - b[0]);
  const busbars = line.substations.map((s, i) => [s.place_m, frame.substations[i].voltage_v, s.id]), ticks = drawn(busbars);
  const along = (track) => drawn([...busbars, ...frame.train_voltages.filter(([, v, own]) => own === track && v > 0)]);
  const ends = drawn(line.stations.map((s) => [s.place_m])).filter((_, i, all) => i === 0 || i === all.length - 1);
  const level = (v, dash) => trace(ends.map(([x]) => [x, v]), { color: GREY, width: 1, dash });
  const data = [trace(along(0), { color: BLUE }), trace(along(1), { color: GREEN, dash: "dash" }), level(line.max1_v, "dot"), level(line.knee_v, "dash")];
  const widest = Math.max(0, ...ticks.map(([, , id]) => widthOfText(id, `${0.78 * rem}px ${FONT}`))) + rem;
  const apart = widest * (ends.at(-1)[0] - ends[0][0]) / (document.getElementById("voltage").clientWidth - 4 * rem);
  const named = ticks.reduce((kept, tick) => (kept.length && tick[0] - kept.at(-1)[0] < apart ? kept : [...kept, tick]), []);
  const xaxis = { tickvals: named.map(([x]) => x), ticktext: named.map(([, , id]) => label(id)) };
  draw("voltage", rem, data, { xaxis, yaxis: { title: title("V") }, shapes: focus.present ? [upright(focus.x, { color: VERMILION, width: 2 })] : [] });
}

// The chosen train's last legs, one after the other.
export function drawSpeed({ detail, rem }) {
  const legs = detail?.legs ?? [];
  if (!legs.length) return Plotly.purge("speed");
  const starts = legs.map((_, n) => legs.slice(0, n).reduce((sum, leg) => sum + leg.length_m, 0)), end = starts.at(-1) + legs.at(-1).length_m;
  const joined = (pick, column = 1, scale = 3.6) => legs.flatMap((leg, n) => [...pick(leg).map((row) => (row ? [starts[n] + row[0], scale * row[column]] : GAP)), GAP]);
  const gradients = joined((leg) => leg.way, 2, 1).filter(([m]) => m !== null), steepest = Math.max(5, ...gradients.map(([, permille]) => Math.abs(permille)));
  const data = [
    trace(joined((leg) => leg.way), { color: "black", width: 1, dash: "dash", shape: "hv" }),
    trace(joined((leg) => (leg.sent ? leg.advised : [])), { color: BLUE, dash: "dot" }),
    trace(joined((leg) => leg.driven), { color: VERMILION, width: 3 }, { opacity: 0.6 }),
    trace(joined((leg) => (leg.sent ? [] : leg.advised)), { color: GREY, dash: "dot" }),
    trace(gradients, { color: GREY, width: 1 }, { yaxis: "y2", fill: "tozeroy" }),
  ];
  draw("speed", rem, data, {
    xaxis: { range: [0, end], anchor: "y2", nticks: 6, tickformat: ",d", ticksuffix: " m" }, shapes: starts.slice(1).map((m) => upright(m, { color: GREY, width: 1 })),
    yaxis: { domain: [0.25, 1], rangemode: "tozero", nticks: 5, title: title("km/h") }, yaxis2: { domain: [0, 0.16], range: [-steepest, steepest], tickvals: [0], title: title("‰") },
  });
}
