// Asks the daemon for its state once a second, and says so plainly when what it shows is not current.
import { showAts, showLegs } from "./ats.js";
import { CHARTS, PAST_S, drawPower, drawSpeed, drawTimeDistance, drawVoltage } from "./charts.js";
import { xOf } from "./geometry.js";
import { CONDITIONS, MOTIONS, motionOf } from "./marks.js";
import { drawOverview } from "./overview.js";
import { adviceText, chip, make, showAlarms, showTrains, whyUnsent } from "./panels.js";
import { drawStrip } from "./strip.js";

const $ = (id) => document.getElementById(id);
const NO_FRAME = { trains: [], flows: [], substations: [], restricted: [], out_of_service: [], forgotten: {} };
const MOST_NAMED = 4, QUIET_S = 7;  // a train reports at least every 5 s
// The chosen train is kept in the address, so that it outlasts a reload.
const view = { line: null, health: null, source: null, frame: null, detail: null, past: [], power: [], selected: new URLSearchParams(location.hash.slice(1)).get("train") ?? "" };

async function get(path) {
  const response = await fetch(`view/${path}`, { signal: AbortSignal.timeout(4000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// The badge is green only while advice goes out, reports come in, and there is no alarm.
function showHealth({ health: { state, role, reasons, alarms, plan_version: version, mode }, quietS }) {
  const quiet = quietS >= QUIET_S, calm = state === "online" && !quiet && !alarms.length;
  $("health").textContent = [role === "active" || state !== "online" ? state : role, ...reasons].join(": ") + (alarms.length ? `, ${alarms.length} ${alarms.length > 1 ? "alarms" : "alarm"}` : "");
  $("health").className = `badge ${calm ? (role === "active" && quietS !== null ? "well" : "passive") : ""}`;
  $("plan").textContent = `${mode}, plan ${version}`;
  $("quiet").hidden = !quiet;
  $("quiet").textContent = `No report for ${quietS} s. What you see is not current.`;
}

function savingText({ health, frame }) {
  if (!frame) return "";
  if (health.role !== "active") return `No saving: advice is not sent (${whyUnsent(health)})`;
  if (!frame.advising) return "Trial: advice is off today";
  if (health.mode === "eco") return "";  // which is the baseline of the estimate
  if (!frame.estimated_saving) return "The saving is estimated once there is half an hour of running to go on";
  const { kwh, pct, over_s: overS } = frame.estimated_saving, period = overS < 7200 ? `${Math.round(overS / 60)} minutes` : `${(overS / 3600).toFixed(1)} hours`;
  return `Estimated ${kwh < 0 ? "loss" : "saving"} against eco: ${Math.abs(kwh).toLocaleString("en")} kWh (${Math.abs(pct)} %) in ${period} of advice since this daemon started; not metered`;
}

function showHeader(frame) {
  const silent = [...Object.keys(frame.forgotten), ...frame.trains.filter((train) => train.problems.includes("silent")).map((train) => train.id)];
  // Each id is isolated, since it may turn the direction of writing.
  const named = silent.slice(0, MOST_NAMED).flatMap((id) => [", ", make("bdi", "", id)]).slice(1);
  $("stale").replaceChildren(...(silent.length ? ["Not reporting: ", ...named, silent.length > MOST_NAMED ? `, and ${silent.length - MOST_NAMED} more in the table` : ""] : []));
  $("clock").textContent = view.frame ? view.clock(frame.now_s) : "";
  $("saving").textContent = savingText(view);
}

function reasonFor(train, advice) {
  if (!train) return view.selected ? `${view.selected} is not reporting.` : "No train is reporting.";
  if (train.problems.includes("silent")) return `${train.id} has not reported for ${train.silent_s} s.`;
  if (train.problems.includes("held")) return `Held by the ATS until ${train.hold.until_s ? view.clock(train.hold.until_s) : "it is released"}.`;
  if (!train.advised) return `${adviceText(view, train).replace("No:", "No advice:")}.`;
  if (!advice) return "…";
  const next = view.line.stations.find((station) => station.id === advice.next_station), unsent = whyUnsent(view.health);
  const leaves = !train.speed_mps && advice.depart_s ? `Leaves ${view.clock(advice.depart_s)}, at` : "At";
  return `${unsent ? `Not sent (${unsent}): ` : ""}${advice.reason}. ${leaves} ${next.name} ${view.clock(advice.arrive_s)}.`;
}

function showSelected({ trains }) {
  if (!view.selected && trains.length) choose(trains[trains.length >> 1].id);
  const ids = [...new Set([view.selected, ...trains.map((train) => train.id)])].filter(Boolean).sort(), picker = $("train");
  if (ids.join("/") !== [...picker.options].map((option) => option.value).join("/")) picker.replaceChildren(...ids.map((id) => new Option(id, id)));
  picker.value = view.selected;
  const train = trains.find((each) => each.id === view.selected);
  view.focus = train ? { route: train.route, x: train.x, present: true } : { ...view.focus, present: false };
  $("reason").textContent = reasonFor(train, view.detail?.advice);
}

const showOverview = () => view.line && drawOverview($("overview"), $("pan"), view.line, view.frame ?? NO_FRAME, view.rem);

function draw() {
  if (!view.health) return;
  const frame = view.frame ?? NO_FRAME;
  view.rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  showHealth(view);
  showHeader(frame);
  showSelected(frame);
  for (const show of [showAlarms, showTrains, showAts, showLegs]) show(view);
  drawStrip($("strip"), view.line, frame, view.selected, view.rem);
  showOverview();
  if (view.frame) for (const chart of [drawTimeDistance, drawPower, drawVoltage, drawSpeed]) chart(view);
  else for (const id of CHARTS) Plotly.purge(id);
}

async function refresh() {
  const asked = view.selected, since = Math.min(view.past.at(-1)?.[0] ?? 0, view.power.at(-1)?.[0] ?? 0);
  const { edition, health, frame, detail, past, power, quiet_s: quietS } = await get(`state?since=${since}&train=${encodeURIComponent(asked)}`);
  const source = `${health.issuer} ${edition}`;
  if (source !== view.source || (frame && frame.now_s < since - 5)) {  // another daemon, line file or simulation
    const line = await get("line"), format = new Intl.DateTimeFormat("en-GB", { timeZone: line.timezone, timeStyle: "medium" });
    if (view.line && view.line.name !== line.name) choose("");
    Object.assign(view, { line, source, frame: null, detail: null, past: [], power: [], focus: { route: 0, x: 0 }, clock: (s) => format.format(1000 * s) });
    document.title = $("name").textContent = line.name;
    if (since) return refresh();
  }
  Object.assign(view, { health, quietS, frame });
  // A train that has been silent for a minute is forgotten by the daemon, but its last legs stay on the page.
  if (asked === view.selected && (detail || frame?.trains.some((train) => train.id === asked))) view.detail = detail;
  for (const [key, fresh] of Object.entries({ past, power })) {
    const last = view[key].at(-1)?.[0] ?? 0;
    view[key] = [...view[key], ...fresh.filter(([s]) => s > last)].filter(([s]) => s > (frame?.now_s ?? 0) - PAST_S);
  }
  for (const train of frame?.trains ?? []) Object.assign(train, { x: xOf(view.line, train.place_m), motion: motionOf(train, view.past) });
}

async function poll() {
  setTimeout(poll, await refresh().then(() => ($("lost").hidden = true), () => ($("lost").hidden = false)) ? 1000 : 1500);
  if ($("lost").hidden) draw();
}

function choose(id) {
  [view.selected, view.detail] = [id, null];
  history.replaceState(null, "", `#${new URLSearchParams(id ? { train: id } : {})}`);
}

function select(id) {
  if (id === undefined) return;
  if (id !== view.selected) choose(id);
  draw();
  const [pan, marker] = [$("pan"), [...$("strip").querySelectorAll(".train")].find((each) => each.dataset.id === id)];
  const left = marker ? marker.getBoundingClientRect().left - pan.getBoundingClientRect().left : 0;
  if (left < 0 || left > pan.clientWidth - 2 * view.rem) pan.scrollLeft += left - pan.clientWidth / 2;
}

function panTo(event) {
  const pan = $("pan"), share = (event.clientX - $("overview").getBoundingClientRect().left) / pan.clientWidth;
  if (event.buttons) pan.scrollLeft = share * pan.scrollWidth - pan.clientWidth / 2;
}

for (const [name, mark] of Object.entries({ ...MOTIONS, ...CONDITIONS, "braking energy reused (computed)": ["none", "⇢", "#009E73"] })) {
  $("legend").append(make("span", "", chip(mark), name), " ");
}
addEventListener("resize", draw);
$("pan").addEventListener("scroll", showOverview);
for (const type of ["pointerdown", "pointermove"]) $("overview").addEventListener(type, panTo);
$("train").addEventListener("change", (event) => select(event.target.value));
// The schematic is drawn anew each second, which would lose a click between press and release.
for (const [id, type] of [["strip", "pointerdown"], ["rows", "click"], ["alarm-list", "click"]]) {
  $(id).addEventListener(type, (event) => select(event.target.closest("[data-id]")?.dataset.id));
}
poll();
