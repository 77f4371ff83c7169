// Draws the charts, sizes them for the screen or for A4, and links those that share a time axis or a selected train.
"use strict";
const { plots, trains, palette } = JSON.parse(document.getElementById("data").textContent);
const overTime = Object.keys(plots).filter((name) => plots[name].layout.xaxis?.type === "date");
const picker = document.getElementById("train");
const drawn = [];

// The buttons are listed one by one, because plotly's default set has one that uploads the chart to its cloud service.
const CONFIG = { displaylogo: false, showSendToCloud: false, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
const A4 = { width: 695, height: 270, mostHeight: 900, font: 10 };

// plotly would shift a number by the browser's time zone, but it takes text as it stands.
const stamp = (ms) => new Date(ms).toISOString().slice(0, -1).replace("T", " ");
const stamped = (value) => (typeof value === "number" ? stamp(value) : value);
const timeOf = (train, i) => stamp(train.from_ms + 1000 * i * train.step_s);

function paths() {
  const x = [], y = [], text = [], customdata = [];
  const add = (...point) => [x, y, text, customdata].forEach((values, i) => values.push(point[i]));
  trains.forEach((train, index) => {
    const every = Math.ceil(10 / train.step_s), rows = train.station_row;
    rows.forEach((row, i) => {
      const atJunction = [i - 1, i, i + 1].some((near) => rows[near] === null);
      if (i % every === 0 || i === rows.length - 1 || atJunction) add(timeOf(train, i), row, train.label, index);
    });
    add(null, null, null, null);
  });
  return { x, y, text, customdata };
}

// A trace's `meta` says what this script fills in: "paths", or one view of the selected train.
function viewOf(meta, train) {
  if (meta === "paths") return paths();
  const times = () => train.position_m.map((_, i) => timeOf(train, i));
  if (meta === "position") return { x: times(), y: train.station_row };
  if (meta === "power") return { x: times(), y: train.power_kw.map((kw) => kw / 1000) };
  const shown = meta === train.way;
  return { x: shown ? train.position_m : [null], y: shown ? train.speed_kmh : [null] };
}

function select(index) {
  picker.value = index;
  for (const [name, { data }] of Object.entries(plots)) {
    data.forEach((trace, i) => {
      if (!trace.meta || trace.meta === "paths") return;
      const { x, y } = viewOf(trace.meta, trains[index]);
      Plotly.restyle(name, { x: [x], y: [y] }, [i]);
    });
  }
}

async function link(source) {
  const range = [...document.getElementById(source).layout.xaxis.range];
  const others = drawn.filter((name) => overTime.includes(name) && `${document.getElementById(name).layout.xaxis.range}` !== `${range}`);
  await Promise.all(others.map((name) => Plotly.relayout(name, { "xaxis.range": range })));
}

// A layout's `height` is for a font of 12 px.
function sizeOf(name, printing) {
  const font = printing ? A4.font : 0.8 * parseFloat(getComputedStyle(document.documentElement).fontSize);
  const asked = plots[name].layout.height && (plots[name].layout.height * font) / 12;
  if (printing) return { font, width: A4.width, height: Math.min(asked ?? A4.height, A4.mostHeight) };
  return { font, width: document.getElementById(name).parentElement.clientWidth, height: asked ?? 27 * font };
}

let printing = false;
function resize() {
  for (const name of drawn) {
    const { font, width, height } = sizeOf(name, printing), { layout } = document.getElementById(name);
    if (!width) continue;  // the window is hidden, and plotly refuses a width of 0
    if (layout.width !== width || layout.font.size !== font) Plotly.relayout(name, { width, height, "font.size": font });
  }
}
addEventListener("resize", resize);
addEventListener("beforeprint", () => { printing = true; resize(); });
addEventListener("afterprint", () => { printing = false; requestAnimationFrame(resize); });

async function draw() {
  const first = Math.floor(trains.length / 2);
  let leftMargin = 0;  // of the charts over time, so that their axes line up
  for (const [name, { data, layout }] of Object.entries(plots)) {
    const timed = overTime.includes(name), { font, width, height } = sizeOf(name, printing);
    for (const trace of data) {
      if (trace.meta) Object.assign(trace, viewOf(trace.meta, trains[first]));
      else if (timed) Object.assign(trace, trace.x ? { x: trace.x.map(stamped) } : { x0: stamped(trace.x0) });
    }
    if (timed) layout.xaxis.range &&= layout.xaxis.range.map(stamped);
    for (const axis of [layout.xaxis, layout.yaxis]) Object.assign(axis ?? {}, { automargin: true, gridcolor: "#e9edf0", exponentformat: "none", ticklabeloverflow: "allow", ticklabelstandoff: 4 });
    const style = {
      colorway: palette, font: { size: font, family: getComputedStyle(document.body).fontFamily }, hovermode: "closest", showlegend: true,
      margin: { l: Math.max(60, timed ? leftMargin : 0), r: 20, t: 30, b: 45 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", maxheight: 1 },
    };
    const plot = await Plotly.newPlot(name, data, { ...style, ...layout, width, height }, CONFIG);
    drawn.push(name);
    if (timed) {
      leftMargin = Number(plot.querySelector(".nsewdrag").getAttribute("x"));
      plot.on("plotly_relayout", (change) => Object.keys(change).some((key) => key.startsWith("xaxis.")) && link(name));
    }
    if (data.some((trace) => trace.meta === "paths")) {
      plot.on("plotly_click", ({ points }) => points[0].customdata !== undefined && select(points[0].customdata));
    }
    await new Promise((resume) => setTimeout(resume));  // lets the page show the verdict before the last chart is drawn
  }
  if (picker) {
    trains.forEach((train, index) => picker.add(new Option(train.id, index)));
    picker.value = first;
    picker.addEventListener("change", () => select(Number(picker.value)));
  }
  resize();  // a scroll bar may have appeared meanwhile
  document.body.dataset.drawn = "yes";
}
draw();
