// How a train is marked, in Okabe and Ito's colours. A sign on each says the same without them.
export const MOTIONS = {  // fill, sign, ink
  accelerating: ["#D55E00", "A", "white"], "coasting or cruising": ["#56B4E9", "C", "black"],
  braking: ["#009E73", "B", "white"], standing: ["#767676", "S", "white"],
};
export const CONDITIONS = {
  held: ["#F0E442", "‖", "black"], stalled: ["#000000", "!", "white"], unadvised: ["#CC79A7", "?", "black"],
  untrusted: ["#a33e00", "≠", "white"], silent: ["#ffffff", "…", "black"],
  turning: ["#d0d7de", "↩", "black"], "out of service": ["#ffffff", "×", "black"],
};
const OVER_S = 4, STEADY_MPS2 = 0.25;

// From its reported speeds, so that the mark shows what the train does and not what it was advised to do.
export function motionOf(train, past) {
  if (!train.speed_mps) return "standing";
  const seen = past.slice(-OVER_S - 1).filter(([, trains]) => Object.hasOwn(trains, train.id)).map(([s, trains]) => [s, trains[train.id][1]]);
  const mps2 = seen.length > 1 ? (seen.at(-1)[1] - seen[0][1]) / (seen.at(-1)[0] - seen[0][0]) : 0;
  return mps2 > STEADY_MPS2 ? "accelerating" : mps2 < -STEADY_MPS2 ? "braking" : "coasting or cruising";
}

export const conditionOf = (train) => [...train.problems, train.state].find((name) => name in CONDITIONS);
export const markOf = (train) => CONDITIONS[conditionOf(train)] ?? MOTIONS[train.motion];

export const minutes = (s) => `${Math.floor(s / 60)}:${String(s % 60).padStart(2, "0")}`;
export const lateness = (s) => `${s < 0 ? "−" : s > 0 ? "+" : ""}${minutes(Math.abs(s))}`;
