// The ATS's side: the regulation, the headways, the orders in force, and the chosen train's windows.
import { metres } from "./geometry.js";
import { minutes } from "./marks.js";
import { make, update } from "./panels.js";

const $ = (id) => document.getElementById(id);
const SOURCES = { ats: "the ATS", timetable: "the timetable", headway: "headway regulation", usual: "the usual run times" };

function ordersOf({ restrictions, holds, skips, cancelled, trips, substations, regulation }, clock, names) {
  const until = (order, open) => (order.until_s ? `until ${clock(order.until_s)}` : `until it is ${open}`);
  const where = (r) => `from ${metres(r.from_m)} to ${metres(r.to_m)}${r.branch ? ` on ${r.branch}` : ""}${r.direction ? `, going ${r.direction}` : ""}`;
  return [
    ...restrictions.map((r) => [r.id, `${+r.speed_kmh.toFixed(1)} km/h ${where(r)}, ${until(r, "lifted")}`]),
    ...holds.map((h) => [h.id, `${h.train_id} is held ${until(h, "released")}`]),
    ...substations.map((s) => [s.id, `Substation ${s.substation} is ${s.in_service ? "in" : "out of"} service`]),
    ...skips.map((s) => [s.id, `${s.train_id} runs through ${names.get(s.station) ?? s.station}`]),
    ...cancelled.map((c) => [c.id, `Trip ${c.trip_id} of ${c.date} is cancelled`]),
    ...trips.map((t) => [t.id, `Trip ${t.trip_id} of ${t.date} is ${t.added ? "added" : "retimed"}${t.new_trip_id ? `, as ${t.new_trip_id}` : ""}`]),
    ...(regulation ? [[regulation.id, `Regulation by ${regulation.by}`]] : []),
  ];
}

function headwaysOf(trains) {
  return ["up", "down"].flatMap((direction) => {
    const known = trains.filter((train) => train.direction === direction && train.headway_s).map((train) => train.headway_s);
    return known.length ? [`${direction} ${[...new Set([Math.min(...known), Math.max(...known)])].map(minutes).join(" to ")}`] : [];
  });
}

export function showAts({ line, frame, clock }) {
  const names = new Map(line.stations.map((station) => [station.id, station.name]));
  const orders = frame ? ordersOf(frame.orders, clock, names) : [], headways = headwaysOf(frame?.trains ?? []);
  $("regulation").textContent = frame ? `The ATS sends targets to ${frame.targeted} of ${frame.trains.length} trains. Without a target, ${frame.regulation.replace("they", "trains")}.` : "";
  $("headways").textContent = headways.length ? `Latest headways, in minutes: ${headways.join("; ")}.` : "";
  $("order-count").textContent = !frame ? "" : orders.length ? `${orders.length} ${orders.length > 1 ? "orders" : "order"} in force` : "no orders in force";
  update($("orders"), orders.map(([id, text], n) => {
    const row = make("li", "", make("strong", "", id ?? ""), make("span", "", text));
    row.dataset.key = JSON.stringify([id ?? n, text]);
    return row;
  }));
}

// Two rows for each of the chosen train's last legs, the newest first.
export function showLegs({ detail, clock }) {
  const time = (s) => (s ? clock(s) : "–"), legs = detail?.legs ?? [];
  const rows = legs.flatMap((leg) => [["Leaves", leg.stations[0], leg.depart, leg], ["Reaches", leg.stations[1], leg.arrive, leg]]).reverse();
  update($("legs"), rows.map(([verb, station, { window_s: [from, to], advised_s: advised, actual_s: actual }, leg], n) => {
    const outside = actual && from && (actual < from - 1 || actual > to + 1), level = verb === "Leaves" && advised && leg.level ? `, level ${leg.level}` : "";
    const row = make(
      "tr", "", make("td", "", `${verb} ${station}`), make("td", "", from ? `${time(from)} to ${time(to).slice(3)}` : "–"),
      make("td", leg.sent ? "" : "unsent", time(advised) + level + (advised && !leg.sent ? ", not sent" : "")), make("td", outside ? "outside" : "", time(actual)),
    );
    row.dataset.key = n;
    return row;
  }));
  $("window-source").textContent = legs.length ? `Window, from ${SOURCES[legs.at(-1).source]}` : "Window";
}
