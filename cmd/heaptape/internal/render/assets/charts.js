
// The figures drawn from the timeline, the classes and the sweep.

const moments = data.timeline;
const peakMoment = moments.reduce((best, m, i) => (m.heap_bytes > moments[best].heap_bytes ? i : best), 0);
const timeLabels = moments.map((m, i) => (i % Math.ceil(moments.length / 8) ? "" : time(m.time_us)));
const classLabels = (data.classes ?? []).map((c) => bytes(c.slot_bytes));

/** @type {(figure: Element) => void} */
function drawMemory(figure) {
  const series = [
    { key: "heap_bytes", name: "Heap, as requested", colour: "blue", dashes: "", swatch: "━━" },
    { key: "resident_bytes", name: "smalloc's footprint", colour: "orange", dashes: "8 4", swatch: "╍╍" },
    { key: "recorded_rss_bytes", name: "Recorded RSS", colour: "green", dashes: "2 3", swatch: "┅┅" },
  ].filter((s) => moments.some((m) => m[s.key]));
  const highest = Math.max(1, ...series.flatMap((s) => moments.map((m) => m[s.key])));
  const step = 2 ** Math.ceil(Math.log2(highest / 6)), top = Math.ceil(highest / step) * step;
  const { svg, x, y, raise } = picture(figure, {
    label: "Memory over time", columns: moments.length, rows: 1, rowHeight: 190, start: [peakMoment, 0],
    describe(i, _, line) {
      add(line, "span", {}, `At ${time(moments[i].time_us)}`);
      for (const s of series) add(line, "span", { style: `color: var(--${s.colour})` }, `${s.swatch} ${s.name}: ${bytes(moments[i][s.key])}`);
    },
  });
  for (let value = 0; value <= top; value += step) {
    const height = y(1 - value / top);
    add(svg, "line", { x1: x(0), x2: x(moments.length), y1: height, y2: height, stroke: "var(--rule)" });
    add(svg, "text", { x: x(0) - 8, y: height + 4, "text-anchor": "end" }, bytes(value));
  }
  timeLabels.forEach((text, i) => text && add(svg, "text", { x: x(i), y: y(1) + 18, "text-anchor": "middle" }, text));
  for (const s of series) {
    const points = moments.map((m, i) => `${x(i)},${y(1 - m[s.key] / top)} ${x(i + 1)},${y(1 - m[s.key] / top)}`).join(" ");
    add(svg, "polyline", { points, fill: "none", stroke: `var(--${s.colour})`, "stroke-width": 2, "stroke-dasharray": s.dashes });
  }
  raise();
}

/** @type {(figure: Element) => void} */
function drawResident(figure) {
  const parts = [
    ["heap_live_bytes", "Live", "blue"], ["heap_pinned_bytes", "Pinned", "red"], ["heap_free_bytes", "Free", "orange"],
    ["mapped_bytes", "Mapped", "purple"], ["stack_bytes", "Stacks", "teal"], ["file_bytes", "Files", "green"], ["other_bytes", "Other", "faint"],
  ];
  const all = data.rss.timeline, columns = 240, start = all[0].time_us, width = (all.at(-1).time_us - start) / (columns - 1);
  const shown = Array.from({ length: columns }, () => all[0]);
  let highest = 0;
  for (const m of all) { // each column shows its highest measurement, or else the latest before it
    const column = Math.floor((m.time_us - start) / (width || 1)), rival = shown[column];
    shown.fill(m, column);
    if (rival.time_us >= start + column * width && rival.total_bytes > m.total_bytes) shown[column] = rival;
    if (shown[column].total_bytes > shown[highest].total_bytes) highest = column;
  }
  const step = 2 ** Math.ceil(Math.log2(data.rss.peak.total_bytes / 6)), top = Math.ceil(data.rss.peak.total_bytes / step) * step;
  const { svg, x, y, raise } = picture(figure, {
    label: "The parts of resident memory over time", columns, rows: 1, rowHeight: 190, start: [highest, 0],
    describe(i, _, line) {
      add(line, "span", {}, `At ${time(shown[i].time_us)}`);
      for (const [key, name, colour] of parts) add(line, "span", { style: `color: var(--${colour})` }, `■ ${name}: ${bytes(shown[i][key])}`);
    },
  });
  for (let value = 0; value <= top; value += step) add(svg, "text", { x: x(0) - 8, y: y(1 - value / top) + 4, "text-anchor": "end" }, bytes(value));
  for (let i = 0; i < columns; i += columns / 8) add(svg, "text", { x: x(i), y: y(1) + 18, "text-anchor": "middle" }, time(start + i * width));
  const below = shown.map(() => 0);
  const edge = () => below.flatMap((sum, i) => [`${x(i)},${y(1 - sum / top)}`, `${x(i + 1)},${y(1 - sum / top)}`]);
  for (const [key, , colour] of parts) {
    const lower = edge();
    shown.forEach((m, i) => (below[i] += m[key]));
    add(svg, "polygon", { points: [...edge(), ...lower.reverse()].join(" "), fill: `var(--${colour})`, "fill-opacity": 0.75 });
  }
  raise();
}

/** @type {(figure: Element) => void} */
function drawPressure(figure) {
  const busiest = data.classes.reduce((best, c, i, all) => (c.peak_slots * c.slot_bytes > all[best].peak_slots * all[best].slot_bytes ? i : best), 0);
  heatMap(figure, {
    label: "Slots in use in each class over time", rowLabels: classLabels, columnLabels: timeLabels, start: [peakMoment, busiest],
    shade: (i, row) => moments[i].slots[row] && { strength: moments[i].slots[row] / data.classes[row].peak_slots },
    describe: (i, row) =>
      `${classLabels[row]} slots in use at ${time(moments[i].time_us)}: ${count(moments[i].slots[row])}, ` +
      `or ${percent(moments[i].slots[row], data.classes[row].capacity)} of the class. Each row is shaded against its own peak.`,
  });
}

/** @type {(figure: Element) => void} */
function drawSlabs(figure) {
  const used = (slab, row) => data.classes[row].slab_peak_slots[slab];
  const share = (slab, row) => used(slab, row) / data.classes[row].slab_capacity;
  const fullest = data.classes.reduce((best, c, i, all) => (share(c.fullest_slab, i) > share(all[best].fullest_slab, best) ? i : best), 0);
  heatMap(figure, {
    label: "The fullest that each slab was", rowLabels: classLabels,
    columnLabels: data.classes[0].slab_peak_slots.map((_, slab) => String(slab)), start: [data.classes[fullest].fullest_slab, fullest],
    shade: (slab, row) => used(slab, row) && {
      strength: Math.max(0, 1 + Math.log10(share(slab, row)) / 6), ...(share(slab, row) === 1 && { colour: "red", mark: "!" }),
    },
    describe: (slab, row) =>
      `Slab ${slab} of the ${classLabels[row]} class: ${count(used(slab, row))} of ${count(data.classes[row].slab_capacity)} slots ` +
      `(${percent(share(slab, row), 1)}). The shade is logarithmic, from a millionth to full (!).`,
  });
}

/** @type {(figure: Element) => void} */
function drawSweep(figure) {
  const single = data.policies.filter((p) => p.targets_bytes.length === 1), off = data.policies.find((p) => !p.target_bytes);
  const values = (key) => [...new Set(single.map((p) => p[key]))].sort((a, b) => a - b);
  const thresholds = values("threshold_bytes"), targets = values("target_bytes");
  const at = (column, row) => single.find((p) => p.target_bytes === targets[column] && p.threshold_bytes === thresholds[row]);
  const spread = Math.max(0.02 * off.cost_ns, ...single.map((p) => Math.abs(p.cost_ns - off.cost_ns)));
  const isBest = (p) => p.threshold_bytes === data.recommended.threshold_bytes && p.target_bytes === data.recommended.target_bytes;
  const today = single.find((p) => p.current) ?? single[0];
  heatMap(figure, {
    label: "The cost of each grower policy, by threshold and target", rowHeight: 22,
    rowLabels: thresholds.map((n) => `> ${bytes(n)}`), columnLabels: targets.map(bytes),
    start: [targets.indexOf(today.target_bytes), thresholds.indexOf(today.threshold_bytes)],
    shade(column, row) {
      const p = at(column, row);
      if (!p) return undefined;
      const refuses = p.failed > off.failed;
      return {
        strength: refuses ? 1 : Math.abs(p.cost_ns - off.cost_ns) / spread, colour: refuses ? "red" : p.cost_ns <= off.cost_ns ? "blue" : "orange",
        mark: [p.current && "today", isBest(p) && "best", refuses && "✕"].filter(Boolean).join(", "),
      };
    },
    describe(column, row) {
      const p = at(column, row), key = "Blue costs less than the rule off, orange more, and ✕ refuses requests.";
      return !p ? key : `Above ${bytes(p.threshold_bytes)} to ${bytes(p.target_bytes)}: copies ${bytes(p.bytes_copied)}, holds ` +
        `${bytes(p.resident_bytes + p.page_table_bytes)}, costs ${percent(p.cost_ns, off.cost_ns)} of the rule off. ${key}`;
    },
  });
}

if (data.rss?.timeline.length > 1) drawResident(document.getElementById("rss"));
for (const [id, draw] of Object.entries({ memory: drawMemory, pressure: drawPressure, slabs: drawSlabs, sweep: drawSweep })) {
  const figure = document.getElementById(id);
  if (figure && (id === "memory" || data.classes.length)) draw(figure);
}
