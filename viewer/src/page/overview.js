// A whole trace at a glance: memory over time, the mix of paths, and the caches that waste most.

const WASTERS_SHOWN = 6;

/** @type {(tag: string, attributes: Record<string, string | number>) => SVGElement} */
const svg = (tag, attributes) =>
  having(
    /** @type {SVGElement} */ (document.createElementNS("http://www.w3.org/2000/svg", tag)),
    attributes,
  );

/** @type {(...shares: [string, number][]) => HTMLElement} */
const bar = (...shares) =>
  el(
    "div.bar",
    shares.map(([kind, share]) => having(el(`i.${kind}`), { style: `width: ${percent(share)}` })),
  );

/**
 * @param {Recording} recording
 * @returns {HTMLElement}
 */
function drawTimeline({ header: { timeline }, steps }) {
  const { stride, requested, held, peakStep } = timeline;
  const top = Math.max(...held, ...requested, 1);
  /** @type {(kind: string, values: number[]) => SVGElement} */
  const area = (kind, values) => {
    const stairs = values.map(
      (bytes, index) => `V${1 - bytes / top}H${Math.min(1, ((index + 1) * stride) / steps.length)}`,
    );
    return svg("path", { class: kind, d: `M0,1${stairs.join("")}V1` });
  };
  const chart = svg("svg", {
    viewBox: "0 0 1 1",
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Memory over time",
  });
  fill(chart, area("held", held), area("requested", requested));
  /** @type {(values: number[]) => string} */
  const peak = (values) => `peak ${bytes(Math.max(...values))}`;
  const link = having(el("button.link", peak(held)), { "data-step": peakStep });
  const keys = [
    el("li", el("i.swatch.held"), "held,", link),
    el("li", el("i.swatch.requested"), `requested, ${peak(requested)}`),
  ];
  return el(
    "div.card.timeline",
    el("h3", "Memory over time", el("ul.legend", keys)),
    having(el("div.plot", chart, having(el("i"), { id: "cursor" })), {
      id: "plot",
      title: "Click to go there",
    }),
    el("div.axis.quiet", el("span", "step 1"), el("span", grouped(steps.length))),
  );
}

/**
 * @param {Recording} recording
 * @returns {HTMLElement}
 */
function drawMix({ steps }) {
  const counts = DEPTHS.map(() => 0);
  for (const { depth } of steps) counts[depth]++;
  const rows = range(DEPTHS.length)
    .slice(1)
    .map((depth) => {
      const share = counts[depth] / steps.length;
      const row = el(
        "tr",
        el("td", depthMeter(depth), DEPTHS[depth]),
        el("td.wide", bar(["requested", share])),
      );
      row.append(el("td", percent(share)), el("td.quiet", grouped(counts[depth])));
      return row;
    });
  return el("div.card", el("h3", "How far calls go"), el("table.mix", rows));
}

/**
 * @param {Recording} recording
 * @returns {HTMLElement}
 */
function drawWaste({ header: { caches, peaks } }) {
  const worst = peaks
    .map((peak) => ({ ...peak, waste: peak.held - peak.requested }))
    .filter(({ waste }) => waste > 0)
    .sort((a, b) => b.waste - a.waste)
    .slice(0, WASTERS_SHOWN);
  const most = Math.max(...worst.map(({ held }) => held));
  const rows = worst.map(({ cache, step, requested, held, waste }) => {
    const name = cache === null ? "(large kmalloc)" : caches[cache].name;
    const link = having(el("button.link.name", name), {
      "data-step": step,
      title: `${name} holds most at step ${grouped(step + 1)}`,
    });
    return el(
      "tr",
      el("td", cache === null ? link : having(link, { "data-cache": cache })),
      el("td.wide", bar(["requested", requested / most], ["held", waste / most])),
      el("td", bytes(waste)),
      el("td.quiet", `of ${bytes(held)}`),
    );
  });
  return el(
    "div.card",
    el("h3", "Most waste", el("small", "peak held − peak requested")),
    el("table.waste", rows),
  );
}

/** @type {(recording: Recording) => Child[]} */
const drawOverview = (recording) => [
  drawTimeline(recording),
  drawMix(recording),
  drawWaste(recording),
];
