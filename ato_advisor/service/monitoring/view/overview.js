// The whole line in small, above a schematic that scrolls. It shows every train and fault, and the part that is in view.
import { laneOf, widthOf, xOf } from "./geometry.js";
import { add } from "./strip.js";

const ROW = 1.1;  // in rem

export function drawOverview(svg, pan, line, frame, rem) {
  svg.replaceChildren();
  svg.style.display = pan.scrollWidth > pan.clientWidth + 1 ? "block" : "none";
  const width = pan.clientWidth, height = (ROW * (1 + Math.max(...line.lanes.map((lane) => lane.row))) + 0.4) * rem;
  const px = (x) => width * (x + 0.5) / (widthOf(line) + 1), y = (m) => (0.2 + ROW * (laneOf(line, m).row + 0.5)) * rem;
  const stretch = (from, to, stroke, thick) => add(svg, "line", { x1: px(xOf(line, from)), y1: y(from), x2: px(xOf(line, to)), y2: y(to), stroke, "stroke-width": thick * rem });
  Object.assign(svg.style, { width: `${width}px`, height: `${height}px` });
  add(svg, "rect", { class: "window", x: width * pan.scrollLeft / pan.scrollWidth, width: width * width / pan.scrollWidth, y: 0.5, height: height - 1, fill: "#e7f1f8", stroke: "#0072B2" });
  for (const [from, to] of frame.restricted.flatMap((each) => each.places_m)) stretch(from, to, "#F0E442", 0.8);
  for (const { places_m: places } of line.lanes) stretch(places[0], places.at(-1), "#9aa4ae", 0.12);
  for (const [from, to] of line.joins.filter(([a, b]) => xOf(line, a) <= xOf(line, b))) stretch(from, to, "#9aa4ae", 0.12);
  for (const train of frame.trains) {
    const faulty = train.problems.length > 0, at = { cx: px(train.x), cy: y(train.place_m) + (train.track ? 0.25 : -0.25) * rem };
    add(add(svg, "circle", { class: faulty ? "problem" : "", ...at, r: (faulty ? 0.38 : 0.2) * rem, fill: faulty ? "#a33e00" : "#57606a" }), "title", {}, [train.id, ...train.problems].join(", "));
  }
}
