// Turns places into points of the line's schematic. An x is in station spacings.
export const laneOf = (line, m) => line.lanes[Math.min(Math.max(Math.round(m / line.branch_m), 0), line.lanes.length - 1)];
export const widthOf = (line) => Math.max(...line.lanes.map((lane) => lane.xs.at(-1)));

// A place beyond a terminus, such as a siding, is drawn a little past it.
export function xOf(line, m) {
  const { places_m: places, xs } = laneOf(line, m), after = places.findIndex((each) => each > m);
  if (after <= 0) return after ? xs.at(-1) + Math.min((m - places.at(-1)) / 1000, 0.3) : xs[0] - Math.min((places[0] - m) / 1000, 0.3);
  return xs[after - 1] + (xs[after] - xs[after - 1]) * (m - places[after - 1]) / (places[after] - places[after - 1]);
}

export const onRoute = (line, route, m) => line.routes[route].some(([from, to]) => from <= m && m <= to);

// As the line file gives it.
export function positionText(line, m) {
  const chainage = m - Math.round(m / line.branch_m) * line.branch_m;
  return metres(line.falls_from_m === null ? chainage : line.falls_from_m - chainage) + (line.lanes.length > 1 ? ` on ${laneOf(line, m).id}` : "");
}

export const metres = (m) => `${Math.round(m).toLocaleString("en")} m`;
