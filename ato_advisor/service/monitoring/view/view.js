// Asks the daemon for its state once a second, and says so plainly when it gets no answer.
import { PAST_S, drawPower, drawSpeed, drawTimeDistance, drawVoltage } from "./charts.js";
import { CONDITIONS, MODES } from "./marks.js";
import { adviceText, chip, make, showAlarms, showTrains } from "./panels.js";
import { drawStrip } from "./strip.js";

const $ = (id) => document.getElementById(id);
const NO_FRAME = { trains: [], flows: [], substations: [], restrictions: [], out_of_service: [] };
const MOST_NAMED = 4;
const view = { line: null, health: null, source: null, frame: null, detail: null, past: [], power: [], selected: "" };

async function get(path) {
  const response = await fetch(`view/${path}`, { signal: AbortSignal.timeout(4000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function showHealth({ state, role, reasons, plan_version: version, mode }) {
  $("health").textContent = [role === "active" || state !== "online" ? state : role, ...reasons].join(": ");
  $("health").className = `badge ${state}`;
  $("plan").textContent = `${mode}, plan ${version}`;
}

// Each is isolated, since an id may turn the direction of writing.
function listed(texts, separator, most = MOST_NAMED) {
  const named = texts.slice(0, most).flatMap((text) => [separator, make("bdi", "", text)]).slice(1);
  return texts.length > most ? [...named, ` and ${texts.length - most} more`] : named;
}

function showOrders({ restrictions, holds, out_of_service: out, trains }) {
  const orders = [
    ...restrictions.map((r) => `${r.speed_kmh} km/h from ${r.from_m} to ${r.to_m} m${r.branch ? ` on ${r.branch}` : ""}${r.direction ? ` ${r.direction}` : ""}`),
    ...out.map((id) => `${id} out of service`), ...holds.map((id) => `${id} held`),
  ];
  const stale = trains.filter((train) => train.problems.includes("silent")).map((train) => train.id);
  $("orders").replaceChildren(...(orders.length ? listed(orders, "; ", Math.max(MOST_NAMED, restrictions.length + out.length)) : ["No restrictions"]));
  const saving = view.frame?.estimated_saving, estimate = saving ? `Estimated saving against eco: ${saving.kwh.toLocaleString("en")} kWh, ${saving.pct} % (not metered)` : "No estimate of the saving yet";
  $("saving").textContent = view.frame?.advising === false ? "Trial: advice is off today" : estimate;
  $("orders").className = orders.length ? "some" : "";
  $("stale").replaceChildren(...(stale.length ? ["Not reporting: ", ...listed(stale, ", ")] : []));
}

function showSelected() {
  const ids = view.frame.trains.map((train) => train.id).sort(), picker = $("train");
  if (!ids.includes(view.selected)) [view.selected, view.detail] = [view.frame.trains[view.frame.trains.length >> 1]?.id ?? "", null];
  if (ids.join("/") !== [...picker.options].map((option) => option.value).join("/")) picker.replaceChildren(...ids.map((id) => new Option(id, id)));
  picker.value = view.selected;
  $("reason").textContent = reasonFor(view.frame.trains.find((train) => train.id === view.selected), view.detail?.advice);
}

function reasonFor(train, advice) {
  if (!train) return "No train is reporting.";
  if (train.problems.includes("held")) return `Held by the ATS until ${train.hold.until_s ? view.clock(train.hold.until_s) : "it is released"}.`;
  if (!train.advised) return `${adviceText(view, train).replace("No:", "No advice:")}.`;
  if (!advice) return "…";
  const next = view.line.stations.find((station) => station.id === advice.next_station);
  const leaves = train.mode === "standing" && advice.depart_s ? `Leaves ${view.clock(advice.depart_s)}, at` : "At";
  return `${advice.reason}. ${leaves} ${next.name} ${view.clock(advice.arrive_s)}.`;
}

function draw() {
  if (!view.health) return;
  view.rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  showHealth(view.health);
  showAlarms(view);
  if (view.frame) showSelected();
  showTrains(view);
  drawStrip($("strip"), view.line, view.frame ?? NO_FRAME, view.selected, view.rem);
  if (!view.frame) return;
  $("clock").textContent = view.clock(view.frame.now_s);
  showOrders(view.frame);
  for (const chart of [drawTimeDistance, drawPower, drawVoltage, drawSpeed]) chart(view);
}

async function refresh() {
  const asked = view.selected, since = Math.min(view.past.at(-1)?.[0] ?? 0, view.power.at(-1)?.[0] ?? 0);
  const { edition, health, frame, detail, past, power } = await get(`state?since=${since}&train=${encodeURIComponent(asked)}`);
  const source = `${health.issuer} ${edition}`;
  if (source !== view.source || (frame && frame.now_s < since - 5)) {  // another daemon, line file or simulation
    const line = await get("line"), format = new Intl.DateTimeFormat("en-GB", { timeZone: line.timezone, timeStyle: "medium" });
    Object.assign(view, { line, source, frame: null, past: [], power: [], clock: (s) => format.format(1000 * s) });
    document.title = $("name").textContent = line.name;
    if (since) return refresh();
  }
  view.health = health;
  view.frame = frame ?? view.frame;
  if (asked === view.selected) view.detail = detail;
  for (const [key, fresh] of Object.entries({ past, power })) {
    const last = view[key].at(-1)?.[0] ?? 0;
    view[key] = [...view[key], ...fresh.filter(([s]) => s > last)].filter(([s]) => s > (view.frame?.now_s ?? 0) - PAST_S);
  }
}

async function poll() {
  setTimeout(poll, await refresh().then(() => ($("lost").hidden = true), () => ($("lost").hidden = false)) ? 1000 : 1500);
  if ($("lost").hidden) draw();
}

function select(id) {
  if (id === view.selected || !view.frame?.trains.some((train) => train.id === id)) return;
  [view.selected, view.detail] = [id, null];
  draw();
  const [pan, marker] = [$("pan"), [...$("strip").querySelectorAll(".train")].find((each) => each.dataset.id === id)];
  const left = marker.getBoundingClientRect().left - pan.getBoundingClientRect().left;
  if (left < 0 || left > pan.clientWidth - 2 * view.rem) pan.scrollLeft += left - pan.clientWidth / 2;
}

for (const [name, mark] of Object.entries({ ...MODES, ...CONDITIONS, "braking energy reused": ["none", "⇢", "#009E73"] })) {
  $("legend").append(make("span", "", chip(mark), name), " ");
}
addEventListener("resize", draw);
$("train").addEventListener("change", (event) => select(event.target.value));
// The strip is drawn anew each second, which would lose a click between press and release.
for (const [id, type] of [["strip", "pointerdown"], ["rows", "click"], ["alarm-list", "click"]]) {
  $(id).addEventListener(type, (event) => select(event.target.closest("[data-id]")?.dataset.id));
}
poll();
