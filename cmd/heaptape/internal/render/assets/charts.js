
// The figures of smalloc's classes, slabs and grower policies.

/** @type {(figure: Element, data: Object) => void} */
function drawPressure(figure, data) {
  if (!data.classes.length) return;
  const moments = data.timeline, classLabels = data.classes.map((c) => bytes(c.slot_bytes));
  const peakMoment = moments.reduce((best, m, i) => (m.heap_bytes > moments[best].heap_bytes ? i : best), 0);
  const timeLabels = moments.map((m, i) => (i % Math.ceil(moments.length / 8) ? "" : time(m.time_us)));
  const busiest = data.classes.reduce((best, c, i, all) => (c.peak_slots * c.slot_bytes > all[best].peak_slots * all[best].slot_bytes ? i : best), 0);
  heatMap(figure, {
    label: "Slots in use in each class over time", rowLabels: classLabels, columnLabels: timeLabels, start: [peakMoment, busiest],
    shade: (i, row) => moments[i].slots[row] && { strength: moments[i].slots[row] / data.classes[row].peak_slots },
    describe: (i, row) =>
      `${classLabels[row]} slots in use at ${time(moments[i].time_us)}: ${count(moments[i].slots[row])}, ` +
      `or ${percent(moments[i].slots[row], data.classes[row].capacity)} of the class. Each row is shaded against its own peak.`,
  });
}

/** @type {(figure: Element, data: Object) => void} */
function drawSlabs(figure, data) {
  if (!data.classes.length) return;
  const classLabels = data.classes.map((c) => bytes(c.slot_bytes));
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

/** @type {(figure: Element, data: Object) => void} */
function drawSweep(figure, { tuning: data }) {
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
