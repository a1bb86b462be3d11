// What the figures share. Names from the trace are only ever set as text.
"use strict";

/** @type {(parent: Element, tag: string, attributes?: Object, text?: string) => Element} */
function add(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const element = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

/** @type {(parent: Element, label: string, options: string[]) => HTMLSelectElement} */
function choice(parent, label, options) {
  const select = add(add(parent, "label", {}, `${label} `), "select");
  for (const option of options) add(select, "option", {}, option);
  return select;
}

/** @type {(parent: Element, label: string, checked: boolean) => HTMLInputElement} */
function toggle(parent, label, checked) {
  const box = add(add(parent, "label"), "input", { type: "checkbox" });
  box.checked = checked;
  box.after(` ${label}`);
  return box;
}

/** @type {(n: number) => string} */
const digits = (n) => String(Number(n.toPrecision(n >= 1000 ? 4 : 3)));

/** @type {(n: number) => string} */
const count = (n) => n.toLocaleString("en-US");

/** @type {(n: number) => string} */
function bytes(n) {
  if (n < 0) return `-${bytes(-n)}`;
  const unit = n < 1024 ? 0 : Math.floor(Math.log2(n) / 10);
  return `${digits(n / 1024 ** unit)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][unit]}`;
}

/** @type {(microseconds: number) => string} */
const time = (t) => (t < 1e3 ? `${digits(t)} µs` : t < 1e6 ? `${digits(t / 1e3)} ms` : `${digits(t / 1e6)} s`);

/** @type {(part: number, whole: number) => string} */
const percent = (part, whole) => (part && part < whole / 1e4 ? "<0.01%" : `${digits((100 * part) / (whole || 1))}%`);

/**
 * Makes a picture whose cells can be pointed at, or walked with the arrow keys. describe writes
 * about the current cell into the line above it.
 * @param {Element} figure
 * @param {{label: string, columns: number, rows: number, rowHeight: number, start: number[], narrowest?: number,
 *   describe: (column: number, row: number, line: Element) => void}} grid
 * @returns {{svg: Element, x: (column: number) => number, y: (row: number) => number, at: () => number, raise: () => void}}
 */
function picture(figure, { label, columns, rows, rowHeight, start, describe, narrowest = 900 }) {
  const width = Math.max(figure.clientWidth, narrowest), left = 72, top = 8, columnWidth = (width - left - 24) / columns;
  const x = (column) => left + column * columnWidth, y = (row) => top + row * rowHeight;
  const line = add(figure, "div", { class: "readout", "aria-live": "polite" });
  const svg = add(figure, "svg", {
    viewBox: `0 0 ${width} ${y(rows) + 24}`, style: `min-width: ${0.8 * narrowest}px`, tabindex: 0, role: "img", "aria-label": `${label}. The arrow keys read its values.`,
  });
  const cursor = add(svg, "rect", { width: columnWidth, height: rowHeight, fill: "none", stroke: "var(--faint)" });
  let column, row;
  const move = (toColumn, toRow) => {
    column = Math.max(0, Math.min(columns - 1, toColumn));
    row = Math.max(0, Math.min(rows - 1, toRow));
    cursor.setAttribute("x", x(column));
    cursor.setAttribute("y", y(row));
    line.replaceChildren();
    describe(column, row, line);
  };
  svg.onpointermove = svg.onpointerdown = (event) => {
    const box = svg.getBoundingClientRect(), scale = width / box.width;
    move(Math.floor(((event.clientX - box.left) * scale - left) / columnWidth), Math.floor(((event.clientY - box.top) * scale - top) / rowHeight));
  };
  svg.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1], Home: [-columns, 0], End: [columns, 0] }[event.key];
    if (!step) return;
    event.preventDefault();
    move(column + step[0] * (event.shiftKey ? 10 : 1), row + step[1]);
  });
  move(...start);
  return { svg, x, y, at: () => column, raise: () => svg.appendChild(cursor) };
}

/**
 * Draws a grid of shaded cells. shade gives a strength from 0 to 1, and optionally a colour and a
 * mark, or nothing for an empty cell.
 * @param {Element} figure
 * @param {{label: string, rowLabels: string[], columnLabels: string[], start: number[], rowHeight?: number,
 *   shade: (column: number, row: number) => ({strength: number, colour?: string, mark?: string}|undefined),
 *   describe: (column: number, row: number) => string}} map
 */
function heatMap(figure, { label, rowLabels, columnLabels, start, shade, describe, rowHeight = 17 }) {
  const columns = columnLabels.length, gap = columns > 100 ? 0 : 1, marks = [];
  const { svg, x, y, raise } = picture(figure, {
    label, columns, rows: rowLabels.length, rowHeight, start,
    describe: (column, row, line) => (line.textContent = describe(column, row)),
  });
  rowLabels.forEach((text, row) => {
    add(svg, "text", { x: x(0) - 8, y: y(row + 0.5) + 4, "text-anchor": "end" }, text);
    add(svg, "rect", { x: x(0), y: y(row), width: x(columns) - x(0), height: rowHeight - 1, fill: "var(--panel)" });
    for (let column = 0; column < columns; column++) {
      const cell = shade(column, row);
      if (!cell) continue;
      add(svg, "rect", {
        x: x(column), y: y(row), width: x(1) - x(0) - gap, height: rowHeight - 1, "shape-rendering": "crispEdges",
        fill: `var(--${cell.colour ?? "blue"})`, "fill-opacity": 0.1 + 0.8 * cell.strength,
      });
      if (cell.mark) {
        marks.push(add(svg, "text", {
          x: x(column + 0.5), y: y(row + 0.5) + 4, "text-anchor": "middle", stroke: "var(--page)", "stroke-width": 3,
          "paint-order": "stroke", style: "fill: var(--text); font-weight: 700",
        }, cell.mark));
      }
    }
  });
  columnLabels.forEach((text, column) => text && add(svg, "text", { x: x(column + 0.5), y: y(rowLabels.length) + 16, "text-anchor": "middle" }, text));
  svg.append(...marks);
  raise();
}
