"use strict";
const parts = JSON.parse(document.getElementById("parts").textContent);

// Plotly reads tags and entities in any text, and a user's names must stay as they are.
const plain = (text) => (typeof text === "string" ? text.replace(/&/g, "&amp;").replace(/</g, "&lt;") : text);

function traceOf(series) {
  const { kind, colour, top } = series;
  const trace = { name: plain(series.name), x: series.x.map(plain), y: series.y.map(plain), type: "scatter" };
  const few = trace.x.length < 3;
  if (series.text) Object.assign(trace, { text: series.text.map(plain), hoverinfo: "x+y+text" });
  if (kind === "band") {
    const known = trace.x.map((_, k) => k).filter((k) => trace.y[k] !== null && top[k] !== null);
    const back = [...known].reverse();
    const x = [...known, ...back].map((k) => trace.x[k]);
    const y = [...known.map((k) => trace.y[k]), ...back.map((k) => top[k])];
    const line = { width: few ? 6 : 0, color: colour + "40" };
    return { ...trace, x, y, line, mode: "lines", fill: "toself", fillcolor: colour + "40", hoverinfo: "skip" };
  }
  if (kind === "ranges") {
    const x = trace.x.flatMap((low, k) => [low, top[k], null]);
    const y = trace.y.flatMap((name) => [name, name, null]);
    return { ...trace, x, y, mode: "lines", line: { color: colour, width: series.width[0] }, hoverinfo: "skip" };
  }
  if (kind === "bars") {
    const orientation = typeof series.y[0] === "string" ? "h" : "v";
    return { ...trace, type: "bar", orientation, marker: { color: colour } };
  }
  const markers = {
    points: { size: 4, opacity: 0.45 },
    dot: { size: 8 },
  };
  if (kind in markers) return { ...trace, mode: "markers", marker: { color: colour, ...markers[kind] } };
  const line = { color: colour, width: kind === "dashes" ? 1.5 : 2.2, dash: kind === "dashes" ? "dash" : "solid" };
  return { ...trace, line, mode: trace.x.length === 1 ? "markers" : "lines", marker: { color: colour } };
}

function draw(element, chart) {
  element.chart = chart;
  // Plotly's own legend takes its room from the plot, which leaves none on a phone.
  element.previousElementSibling.replaceChildren(
    ...chart.series.filter(({ x }) => x.length).map(({ name, kind, colour }) => {
      const entry = Object.assign(document.createElement("span"), { className: kind, textContent: name });
      entry.style.setProperty("--colour", colour);
      return entry;
    }),
  );
  if (chart.rows) element.style.height = `${70 + 19 * chart.rows}px`;
  if (element.closest("details:not([open])")) return;
  const axis = (title) => ({ title: { text: plain(title), standoff: 4 }, automargin: true, gridcolor: "#eef1f4", zeroline: false });
  const names = { type: "category", range: [chart.rows - 0.5, -0.5], dtick: 1 };
  const layout = {
    margin: { l: 10, r: 10, t: 6, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1f2933" },
    xaxis: { ...axis(chart.x_title), exponentformat: "none", separatethousands: true },
    yaxis: { ...axis(chart.y_title), exponentformat: "none", ...(chart.span && { range: [...chart.span] }), ...(chart.rows && names) },
    showlegend: false,
    hovermode: "closest",
    // On a phone a finger must scroll the page, and not zoom the chart.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  // A double-click returns to the axes that a plot began with, so each chart needs a new plot and not an update.
  const config = { responsive: true, displayModeBar: false, doubleClick: "reset" };
  Plotly.newPlot(element, chart.series.map(traceOf), layout, config);
}

function show(picker, number) {
  const choice = parts[picker.dataset.part].choices[number];
  picker.shown = number;
  picker.querySelector("select").selectedIndex = number;
  picker.querySelector(".controls p").textContent = choice.text;
  picker.querySelectorAll("figure").forEach((figure, k) => {
    draw(figure.querySelector(".chart"), choice.charts[k]);
    figure.querySelector("figcaption").textContent = choice.charts[k].caption;
  });
  const body = picker.querySelector("tbody");
  if (!body) return;
  body.replaceChildren();
  for (const [name, cells] of choice.rows) {
    const row = body.insertRow();
    row.append(Object.assign(document.createElement("th"), { scope: "row", className: "words", textContent: name }));
    const cell = Object.assign(row.insertCell(), { className: "words" });
    for (const text of cells) cell.append(Object.assign(document.createElement("span"), { textContent: text }), " ");
  }
}

const pickers = [...document.querySelectorAll(".picker")];
const pickersNamed = (name) => pickers.filter((picker) => parts[picker.dataset.part].name === name);
for (const picker of pickers) {
  const select = picker.querySelector("select");
  select.addEventListener("change", () => pickersNamed(select.name).forEach((one) => show(one, select.selectedIndex)));
  show(picker, select.selectedIndex);
}
for (const element of document.querySelectorAll(".chart[data-part]")) draw(element, parts[element.dataset.part]);

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const number = (row) => Number(text(row).replaceAll(",", ""));
  const order = heading.classList.contains("words")
    ? (a, b) => text(a).localeCompare(text(b), "en", { numeric: true })
    : (a, b) => number(a) - number(b);
  // Empty cells go last, either way.
  body.append(...[...body.rows].sort((a, b) => !text(a) - !text(b) || sign * order(a, b)));
}

function filterBy(box) {
  const wanted = box.value.trim().toLowerCase();
  for (const row of box.closest(".table").querySelectorAll("tbody tr")) {
    row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
  }
}

for (const table of document.querySelectorAll(".table")) {
  const rows = [...table.querySelectorAll("tbody tr")];
  for (const heading of table.querySelectorAll("thead th")) heading.addEventListener("click", () => sortBy(heading));
  table.querySelector("input")?.addEventListener("input", ({ target }) => filterBy(target));
  for (const picker of pickersNamed(table.dataset.opens)) {
    for (const row of rows) {
      row.addEventListener("click", () => {
        const number = parts[picker.dataset.part].choices.findIndex(({ name }) => name === row.cells[0].textContent);
        if (number < 0) return;
        show(picker, number);
        picker.scrollIntoView({ block: "nearest" });
      });
    }
  }
}

// After Back or Forward, the browser refills the controls once this script has run, and fires no change event.
addEventListener("pageshow", () => {
  for (const picker of pickers) {
    const number = picker.querySelector("select").selectedIndex;
    if (number !== picker.shown) show(picker, number);
  }
  document.querySelectorAll(".table input").forEach(filterBy);
});

// A chart cannot be laid out while it is folded away, and print has a width of its own.
const redraw = (within) => within.querySelectorAll(".chart").forEach((element) => draw(element, element.chart));
const folds = [...document.querySelectorAll("details")];
for (const fold of folds) fold.addEventListener("toggle", () => redraw(fold));
let folded = [];
addEventListener("beforeprint", () => {
  folded = folds.filter((fold) => !fold.open);
  for (const fold of folded) fold.open = true;
  document.body.style.width = "44rem";
  redraw(document);
});
addEventListener("afterprint", () => {
  for (const fold of folded) fold.open = false;
  document.body.style.width = "";
  redraw(document);
});
