const BINS = 20;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const table = document.querySelector("table");
const heading = table.tHead.rows[0];
const subjects = [...table.tBodies];
const words = subjects.map((body) =>
  `${body.rows[0].cells[0].textContent} ${body.querySelector(".notes")?.textContent ?? ""}`.toLowerCase());
const texts = [0, 1].map((n) => ({
  heading: heading.cells[n].textContent,
  values: subjects.map((body) => body.rows[0].cells[n].textContent),
}));
const collator = new Intl.Collator(undefined, { numeric: true });

let ofLabel = [];
let order = null; // The column, and 1 or -1.
const chosen = new Map(); // For each column whose bar is pressed, that bar's subjects.

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const written = (x) => (x === null ? "" : x.toFixed(Math.abs(x) >= 100 ? 0 : 3));

function filter() {
  const wanted = byId("find").value.trim().toLowerCase();
  const kinds = byId("kind").value.split(" ");
  subjects.forEach((body, n) => {
    const inBars = [...chosen.values()].every((members) => members.has(n));
    body.hidden = !(inBars && kinds.includes(body.className) && words[n].includes(wanted));
  });
  table.classList.toggle("compact", !byId("pictures").checked);
  byId("count").value = `${subjects.filter((body) => !body.hidden).length} of ${subjects.length} shown`;
}

function sort() {
  const numbers = [...subjects.keys()];
  if (order) {
    const [{ values }, sign] = order;
    const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
    // Empty cells come last, either way.
    numbers.sort((a, b) => (values[a] === null) - (values[b] === null) || sign * compare(values[a], values[b]));
  }
  table.append(...numbers.map((n) => subjects[n]));
  [...texts, ...data.columns, ...ofLabel].forEach((column, n) => {
    heading.cells[n].ariaSort = order?.[0] !== column ? null : order[1] > 0 ? "ascending" : "descending";
  });
}

function headingOf(column) {
  const onclick = () => {
    order = order?.[0] !== column ? [column, 1] : order[1] > 0 ? [column, -1] : null;
    sort();
  };
  const button = make("button", { type: "button", title: "Sort", onclick }, column.heading);
  return make("th", { scope: "col", className: column.flagged ? "number" : "" }, button);
}

function distribution(column) {
  const known = column.values.filter((x) => x !== null);
  if (!known.length) return "";
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b));
  const width = (high - low) / BINS;
  const bins = Array.from({ length: BINS }, () => new Set());
  column.values.forEach((x, n) => {
    if (x !== null) bins[width ? Math.min(BINS - 1, Math.floor((x - low) / width)) : BINS / 2].add(n);
  });
  const most = Math.max(...bins.map((members) => members.size));
  const bars = bins.map((members, n) => {
    const bar = make("span", { className: column.flagged.some((x) => members.has(x)) ? "outlying" : "" });
    bar.style.height = members.size ? `max(3px, ${(100 * members.size) / most}%)` : 0;
    const range = `${written(low + n * width)} to ${written(low + (n + 1) * width)}`;
    const title = `${column.heading} ${range}: ${members.size} of the subjects. Press to show only these.`;
    const onclick = () => {
      if (chosen.get(column) === members) chosen.delete(column);
      else chosen.set(column, members);
      bars.forEach((other, k) => (other.ariaPressed = chosen.get(column) === bins[k]));
      filter();
    };
    return make("button", { type: "button", title, onclick, disabled: !members.size }, bar);
  });
  const ends = make("div", { className: "ends" }, make("span", {}, written(low)), make("span", {}, written(high)));
  return make("figure", {}, make("figcaption", {}, column.heading), make("div", { className: "bars" }, ...bars), ends);
}

function showColumns() {
  if (ofLabel.includes(order?.[0])) order = null;
  ofLabel = data.labels[byId("label").value] ?? [];
  chosen.clear();
  subjects.forEach(({ rows: [row] }, n) => {
    while (row.cells.length > texts.length + data.columns.length) row.deleteCell(-1);
    for (const { values, flagged } of ofLabel) {
      const isFlagged = flagged.includes(n);
      const text = (isFlagged ? "⚠ " : "") + written(values[n]);
      row.append(make("td", { className: isFlagged ? "number flag" : "number" }, text));
    }
  });
  heading.replaceChildren(...[...texts, ...data.columns, ...ofLabel].map(headingOf));
  byId("distributions").replaceChildren(...[...data.columns, ...ofLabel].map(distribution));
  sort();
  filter();
}

const names = Object.keys(data.labels);
byId("label").append(...names.map((name) => make("option", {}, name)));
byId("label").parentElement.hidden = !names.length;
byId("label").onchange = showColumns;
Object.assign(byId("controls"), {
  hidden: false,
  oninput: filter,
  onsubmit: (event) => event.preventDefault(),
  onreset: () => {
    order = null;
    setTimeout(showColumns); // The form's values are reset after this event.
  },
});
showColumns();
