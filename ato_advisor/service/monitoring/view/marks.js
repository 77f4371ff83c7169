// How a train is marked, in Okabe and Ito's colours. A sign on each says the same without them.
export const MODES = {  // fill, sign, ink
  traction: ["#D55E00", "T", "white"], cruise: ["#E69F00", "H", "black"], coast: ["#56B4E9", "C", "black"],
  brake: ["#009E73", "B", "white"], standing: ["#767676", "S", "white"],
};
export const CONDITIONS = {
  held: ["#F0E442", "‖", "black"], stalled: ["#000000", "!", "white"], unadvised: ["#CC79A7", "?", "black"],
  untrusted: ["#a33e00", "≠", "white"], silent: ["#ffffff", "…", "black"],
  turning: ["#d0d7de", "↩", "black"], "out of service": ["#ffffff", "×", "black"],
};

export const conditionOf = (train) => [...train.problems, train.state].find((name) => name in CONDITIONS);
export const markOf = (train) => CONDITIONS[conditionOf(train)] ?? MODES[train.mode] ?? MODES.brake;  // drawing up, its run done
export const stopM = (station, direction) => (direction === "down" ? station.position_down_m : station.position_m);
export const endsOf = ({ branches }) => [branches[0].from_m, branches.at(-1).to_m];
const outside = (branch, m) => Math.max(branch.from_m - m, m - branch.to_m);
export const branchAt = ({ branches }, m) => branches.reduce((best, each) => (outside(each, m) < outside(best, m) ? each : best));

export function lateness(s) {
  const whole = Math.abs(s);
  return `${s < 0 ? "−" : s > 0 ? "+" : ""}${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}
