// Draws the charts, keeps those over time in step, and makes them follow the selected train.
"use strict";
const { plots, trains, palette } = JSON.parse(document.getElementById("data").textContent);
const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
const overTime = Object.keys(plots).filter((name) => plots[name].layout.xaxis?.type === "date");
const picker = document.getElementById("train");

const timesOf = (train) => train.position_m.map((_, i) => 1000 * (train.from_s + i * train.step_s));

const drawnOf = (train) => train.drawn_m ?? train.position_m;  // on the axis that has each branch after the main line

function paths() {
  const x = [], y = [], customdata = [];
  trains.forEach((train, index) => {
    const every = Math.ceil(10 / train.step_s), last = train.position_m.length - 1, drawn = drawnOf(train);
    timesOf(train).forEach((time, i) => {
      const atJoin = [i - 1, i, i + 1].some((near) => drawn[near] === null);
      if (i % every === 0 || i === last || atJoin) { x.push(time); y.push(drawn[i]); customdata.push(index); }
    });
    x.push(null); y.push(null); customdata.push(null);
  });
  return { x, y, customdata };
}

// A trace's `meta` says what the script fills in: "paths", or a view of the selected train.
function viewOf(meta, train) {
  if (meta === "paths") return paths();
  if (meta === "position") return { x: timesOf(train), y: drawnOf(train) };
  if (meta === "power") return { x: timesOf(train), y: train.power_kw.map((kw) => kw / 1000) };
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

let linking = false;
async function link(source) {
  if (linking) return;
  linking = true;
  const range = [...document.getElementById(source).layout.xaxis.range];
  await Promise.all(overTime.filter((name) => name !== source).map((name) => Plotly.relayout(name, { "xaxis.range": range })));
  linking = false;
}

async function draw() {
  const first = Math.floor(trains.length / 2);
  for (const [name, { data, layout }] of Object.entries(plots)) {
    data.forEach((trace) => trace.meta && Object.assign(trace, viewOf(trace.meta, trains[first])));
    for (const axis of [layout.xaxis, layout.yaxis]) Object.assign(axis ?? {}, { automargin: true, gridcolor: "#e9edf0", exponentformat: "none", ticklabeloverflow: "allow" });
    const style = {
      colorway: palette, font: { size: 0.8 * rem, family: "inherit" }, hovermode: "closest", showlegend: true,
      margin: { l: (overTime.includes(name) ? 10 : 4) * rem, r: rem, t: 2 * rem, b: 3 * rem },
      legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    };
    if (layout.height) document.getElementById(name).style.height = `${layout.height}px`;
    const plot = await Plotly.newPlot(name, data, { ...style, ...layout }, { responsive: true, displaylogo: false });
    if (overTime.includes(name)) plot.on("plotly_relayout", () => link(name));
    if (data.some((trace) => trace.meta === "paths")) {
      plot.on("plotly_click", ({ points }) => points[0].customdata !== undefined && select(points[0].customdata));
    }
    await new Promise((resume) => setTimeout(resume));  // lets the page show the answer before the last chart is drawn
  }
  if (picker) {
    trains.forEach((train, index) => picker.add(new Option(train.id, index)));
    picker.value = first;
    picker.addEventListener("change", () => select(Number(picker.value)));
  }
  document.body.dataset.drawn = "yes";
}
draw();
