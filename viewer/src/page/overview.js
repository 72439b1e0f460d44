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
  const { stride, requested, held } = timeline;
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
  /** @type {(kind: string, values: number[]) => HTMLElement} */
  const key = (kind, values) =>
    el("li", el(`i.swatch.${kind}`), `${kind}, peak ${bytes(Math.max(...values))}`);
  return el(
    "div.card.timeline",
    el("h3", "Memory over time", el("ul.legend", key("held", held), key("requested", requested))),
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
function drawWaste(recording) {
  const { caches, timeline } = recording.header;
  const peak = recording.around(timeline.peakStep).after;
  const usages = caches.map(({ name }, cache) => {
    const [, requested = 0, held = 0] = peak("usage", cache);
    return { name, cache, requested, held, waste: held - requested };
  });
  const worst = usages
    .filter(({ waste }) => waste > 0)
    .sort((a, b) => b.waste - a.waste)
    .slice(0, WASTERS_SHOWN);
  const most = Math.max(...worst.map(({ held }) => held));
  const rows = worst.map(({ name, cache, requested, held, waste }) =>
    el(
      "tr",
      el(
        "td",
        having(el("button.link.name", name), {
          "data-cache": cache,
          "data-step": timeline.peakStep,
          title: name,
        }),
      ),
      el("td.wide", bar(["requested", requested / most], ["held", waste / most])),
      el("td", bytes(waste)),
      el("td.quiet", `of ${bytes(held)}`),
    ),
  );
  return el(
    "div.card",
    el("h3", "Most waste", el("small", "held and not requested, at the peak")),
    el("table.waste", rows),
  );
}

/** @type {(recording: Recording) => Child[]} */
const drawOverview = (recording) => [
  drawTimeline(recording),
  drawMix(recording),
  drawWaste(recording),
];
