// The table of trains and the alarms. Whatever a user wrote goes in as text.
import { CONDITIONS, conditionOf, lateness, minutes } from "./marks.js";

const $ = (id) => document.getElementById(id);
const PROBLEMS = ["untrusted", "silent", "stalled", "held", "unadvised", "other track", "late"];
const OFF_TRIP = ["turning", "out of service"];

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export function chip([background, sign, color]) {
  const element = make("i", "chip", sign);
  Object.assign(element.style, { background, color });
  element.ariaHidden = true;
  return element;
}

// Touches only what changed, so that focus, scrolling and selected text outlast a refresh.
export function update(parent, rows) {
  const old = new Map([...parent.children].map((row) => [row.dataset.key, row])), focused = document.activeElement;
  const keys = new Set(rows.map((row) => row.dataset.key));
  for (const [key, row] of old) if (!keys.has(key)) row.remove();
  rows.forEach((fresh, i) => {
    const row = old.get(fresh.dataset.key) ?? fresh;
    if (row !== fresh) {
      row.className = fresh.className;
      [...fresh.children].forEach((cell, j) => cell.isEqualNode(row.children[j]) || row.children[j].replaceWith(cell));
    }
    if (parent.children[i] !== row) parent.insertBefore(row, parent.children[i] ?? null);
  });
  if (focused !== document.activeElement) focused.focus({ preventScroll: true });
}

function rank(train) {
  return train.problems.length ? PROBLEMS.indexOf(train.problems[0]) : PROBLEMS.length + 1 + OFF_TRIP.indexOf(train.state);
}

const lateBy = (train) => (train.problems[0] === "late" ? train.lateness_s : 0);
const byId = new Intl.Collator("en", { numeric: true }).compare;

// Why this daemon's advice does not go out; empty if it does.
export function whyUnsent({ state, role }) {
  if (role === "shadow") return "shadow mode";
  if (state === "offline") return "the broker cannot be reached";
  return role === "standby" ? "this daemon is a standby" : "";
}

// The core keeps no reason for having decided nothing, but its alarm does.
export function adviceText({ line, health }, train) {
  const silencing = (alarm) => alarm.train_id === train.id && line.faults[alarm.code]?.effect === "silent";
  if (!train.advised) return `No: ${train.advice_note || health.alarms.find(silencing)?.cause || (train.silent_s ? "it is not reporting" : "there is none to give yet")}`;
  if (whyUnsent(health)) return `Not sent: ${whyUnsent(health)}`;
  return train.advice_note ? `Yes, ${train.advice_note}` : "Yes";
}

function stateCell({ clock }, train, names) {
  const until = train.hold?.until_s ? ` until ${clock(train.hold.until_s)}` : "", condition = conditionOf(train);
  const problems = train.problems.map((name) => (name === "held" ? `held${until}` : name)).join(", ");
  const where = train.station === null ? (train.state === "running" && !train.speed_mps ? "standing" : train.state) : `${train.state === "turning" ? "turning " : ""}at ${names.get(train.station)}`;
  if (train.problems.includes("silent")) return make("td", "state", chip(CONDITIONS.silent), make("strong", "", problems), `, last heard ${train.silent_s} s ago`);
  const rest = [...(train.state === "stalled" ? [] : [where]), ...(train.hold && !train.problems.includes("held") ? [`to be held${until}`] : [])].join(", ");
  return make("td", "state", ...(condition ? [chip(CONDITIONS[condition])] : []), make("strong", "", problems), problems && rest ? `, ${rest}` : rest);
}

function trainRow(view, id, problem, cells) {
  const row = make("tr", `${problem ? "problem" : ""} ${id === view.selected ? "chosen" : ""}`, make("td", "id", make("button", "", id)), ...cells);
  row.dataset.key = row.dataset.id = id;
  return row;
}

function countsOf({ health }, trains, forgotten) {
  const running = trains.filter((train) => !OFF_TRIP.includes(train.state) && !train.silent_s);
  const advised = whyUnsent(health) ? 0 : running.filter((train) => train.advised).length;
  const others = [...PROBLEMS, ...OFF_TRIP].map((name) => [trains.filter((t) => (OFF_TRIP.includes(name) ? t.state === name : t.problems.includes(name))).length + (name === "silent") * forgotten, name]);
  return [`${running.length} running`, `${advised} advised`, ...others.filter(([count]) => count).map((count) => count.join(" "))].join(", ");
}

export function showTrains(view) {
  const trains = [...(view.frame?.trains ?? [])].sort((a, b) => rank(a) - rank(b) || lateBy(b) - lateBy(a) || byId(a.id, b.id));
  const names = new Map(view.line.stations.map((station) => [station.id, station.name])), forgotten = Object.entries(view.frame?.forgotten ?? {});
  const cell = (className, text) => make("td", className, text ?? "–");
  update($("rows"), [
    ...forgotten.map(([id, cause]) => trainRow(view, id, true, [
      cell("trip"), make("td", "state", chip(CONDITIONS.silent), make("strong", "", "silent"), `, ${cause}`), ...["next", "lateness", "headway"].map((name) => cell(name)), cell("advised", "No: it is not reporting"),
    ])),
    ...trains.map((train) => trainRow(view, train.id, train.problems.length, [
      cell("trip", train.trip_id ?? (train.next_station === null ? null : "no timetable")), stateCell(view, train, names), cell("next", names.get(train.next_station)),
      cell("lateness", train.lateness_s === null || train.silent_s ? null : lateness(train.lateness_s)), cell("headway", train.headway_s && minutes(train.headway_s)), cell("advised", adviceText(view, train)),
    ])),
  ]);
  $("counts").textContent = trains.length + forgotten.length ? countsOf(view, trains, forgotten.length) : "no usable report has come in the last minute";
}

export function showAlarms({ line, health: { alarms, reasons } }) {
  const others = reasons.filter((reason) => !reason.startsWith("shadow mode") && !alarms.some((alarm) => alarm.cause.startsWith(reason)));
  const rows = [...others.map((cause) => ({ code: "daemon", train_id: null, cause })), ...alarms].map(({ code, train_id: id, cause }) => {
    const fault = line.faults[code], name = `${fault?.effect === "dropped" ? "rejected: " : ""}${code.replaceAll("_", " ")}`;
    const row = make("li", "", make("strong", "", name), make("span", "", ...(id === null ? [] : [make("button", "", id)])), make("span", "cause", cause));
    row.dataset.key = JSON.stringify([code, id ?? cause]);
    if (id !== null) row.dataset.id = id;
    if (fault) row.title = fault.meaning;
    return row;
  });
  update($("alarm-list"), [...new Map(rows.map((row) => [row.dataset.key, row])).values()]);
  const count = $("alarm-list").children.length;
  $("alarm-count").textContent = count || "none";
  $("alarms").className = count ? "some" : "";
}
