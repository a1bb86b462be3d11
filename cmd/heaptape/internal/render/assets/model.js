
// One view's stacks, and their figures for the whole run or for a span of it. report/exploration.go describes the data.

const MEANINGS = {
  peak_space: "Bytes live at the peak", inuse_space: "Bytes live at the end", gain: "Bytes gained", lost_space: "Bytes lost",
  alloc_space: "Bytes allocated", calls: "Allocating calls", inuse_objects: "Blocks live at the end",
  waste_space: "Bytes that smalloc's rounding adds", realloc_copied: "Bytes that smalloc's reallocs copy", grower_hits: "Moves that the grower rule saves",
};
const COUNTED = ["calls", "inuse_objects", "grower_hits"];

/** @type {(measure: string, n: number) => string} */
const amount = (measure, n) => (COUNTED.includes(measure) ? count(n) : bytes(n));

class Model {
  /** @param {Object} data */
  constructor(data) {
    Object.assign(this, data);
    (this.places ??= []).forEach((place, i) => (place.short = data.short[i]));
    /** @type {number[]|null} the first and the last of the chosen spans */
    this.chosen = null;
    /** @type {(() => void)[]} */
    this.listeners = [];
    for (const site of (this.sites ??= [])) Object.assign(site, this.places[site.place], { stacks: [] });
    for (const stack of this.stacks) this.sites[stack.site].stacks.push(stack);
    this.live = this.seriesOf(this.stacks);
  }

  /** Returns what some stacks held at the end of each span. @type {(stacks: Object[]) => number[]} */
  seriesOf(stacks) {
    const series = Array(this.spans).fill(0);
    for (const { changes } of stacks) for (let i = 0; i < changes.length; i += 4) series[changes[i]] += changes[i + 1];
    for (let i = 1; i < series.length; i++) series[i] += series[i - 1];
    return series;
  }

  /** @type {(span: number) => number} */
  timeOf(span) {
    return this.start_us + span * this.span_us;
  }

  /** @type {(spans: number[]|null) => void} */
  choose(spans) {
    this.chosen = spans;
    if (spans) {
      const live = this.live.slice(spans[0], spans[1] + 1);
      this.highest = spans[0] + live.indexOf(Math.max(...live));
    }
    for (const listener of this.listeners) listener();
  }

  /** Says which part of the run the figures are for. @type {() => string} */
  scope() {
    return this.chosen ? `From ${time(this.timeOf(this.chosen[0]))} to ${time(this.timeOf(this.chosen[1] + 1))}` : "The whole run";
  }

  /** Lists the measures that can be had for that part. @type {() => string[]} */
  available() {
    return Object.keys(MEANINGS).filter((m) => (this.chosen ? ["peak_space", "inuse_space", "gain", "alloc_space", "calls"] : this.measures).includes(m));
  }

  /** @type {(stack: Object, measure: string) => number} */
  valueOf({ values, changes }, measure) {
    if (!this.chosen) return values[this.measures.indexOf(measure)] ?? 0;
    const [first, last] = this.chosen;
    const [from, to, column] = {
      peak_space: [0, this.highest, 1], inuse_space: [0, last, 1], gain: [first, last, 1], calls: [first, last, 2], alloc_space: [first, last, 3],
    }[measure];
    let sum = 0;
    for (let i = 0; i < changes.length && changes[i] <= to; i += 4) if (changes[i] >= from) sum += changes[i + column];
    return sum;
  }

  /** @type {(stacks: Object[], measure: string) => number} */
  sumOf(stacks, measure) {
    return stacks.reduce((sum, stack) => sum + this.valueOf(stack, measure), 0);
  }

  /** Returns a stack's places, from the innermost. @type {(stack: Object) => Object[]} */
  placesOf(stack) {
    const places = [];
    for (let node = stack.node; node >= 0; node = this.nodes[node][0]) places.push(this.places[this.nodes[node][1]]);
    return places;
  }
}

/** @type {(path: string) => string} */
const baseName = (path) => path.slice(path.lastIndexOf("/") + 1);

/** @type {(place: Object) => string} */
const fileAndLine = (place) => (place.file ? baseName(place.file) + (place.line ? `:${place.line}` : "") : baseName(place.module ?? ""));
