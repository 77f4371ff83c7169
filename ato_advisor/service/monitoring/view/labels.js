// Fits labels into rows, so that none covers another.
const ruler = document.createElement("canvas").getContext("2d");
const known = new Map();

// The text, cut to `room` pixels, with its width. Ids differ at their ends, so with `tail` the middle is cut.
export function fit(text, font, room, tail = false) {
  const key = [font, Math.round(room), tail, text].join("\n");
  if (known.size > 5000) known.clear();
  if (!known.has(key)) {
    ruler.font = font;
    const letters = [...text];
    for (let n = Math.min(letters.length - 1, 40); n >= 0 && ruler.measureText(text).width > room; n--) {
      const last = tail ? Math.ceil(n / 2) : 0;
      text = `${letters.slice(0, n - last).join("")}…${letters.slice(letters.length - last).join("")}`;
    }
    known.set(key, { text, width: ruler.measureText(text).width });
  }
  return known.get(key);
}

export function widthOfText(text, font) {
  ruler.font = font;
  return ruler.measureText(text).width;
}

// The whole text, in lines of at most `room` pixels. Only a word that is too long for a line is broken.
export function wrap(text, font, room) {
  const key = ["wrap", font, Math.round(room), text].join("\n");
  if (!known.has(key)) {
    const lines = [""];
    for (const word of wordsOf(text)) {
      for (const piece of widthOfText(word.trimEnd(), font) > room ? [...word] : [word]) {
        if (lines.at(-1) && widthOfText((lines.at(-1) + piece).trimEnd(), font) > room) lines.push("");
        lines[lines.length - 1] += piece;
      }
    }
    known.set(key, lines.map((line) => line.trimEnd()));
  }
  return known.get(key);
}

export const wordsOf = (text) => text.split(/(?<=[ /–-])/);

// Gives each box the `x` nearest its `at` that keeps it clear of the others. They come, and stay, in order.
export function spread(boxes, width) {
  const runs = [];
  for (const box of boxes) {
    let run = { boxes: [box], width: box.width, lefts: box.at - box.width / 2 };
    for (;;) {
      run.left = Math.max(0, Math.min(run.lefts / run.boxes.length, width - run.width));
      const before = runs.at(-1);
      if (!before || before.left + before.width <= run.left) break;
      runs.pop();
      run = { boxes: [...before.boxes, ...run.boxes], width: before.width + run.width, lefts: before.lefts + run.lefts - run.boxes.length * before.width };
    }
    runs.push(run);
  }
  for (let { boxes: together, left } of runs) {
    for (const box of together) [box.x, left] = [left + box.width / 2, left + box.width];
  }
  return boxes;
}

// Gives each box a `row` too: the first in which it need not move, or else the one in which it moves least.
export function stack(boxes, count, width) {
  const rows = Array.from({ length: count }, () => ({ boxes: [], right: 0, used: 0 }));
  for (const box of boxes) {
    const left = Math.max(box.at - box.width / 2, 0), open = rows.filter((row) => row.used + box.width <= width);
    const row = open.find((each) => each.right <= left) ?? open.sort((a, b) => a.right - b.right)[0] ?? rows[0];
    box.row = rows.indexOf(row);
    row.boxes.push(box);
    [row.right, row.used] = [Math.max(row.right, left) + box.width, row.used + box.width];
  }
  for (const row of rows) spread(row.boxes, width);
  return boxes;
}
