// The words around the picture: the step's story, the script, an object's history, a cache's layout.

/** The lines of a script, and the events of a history, that are drawn on each side of the current one. */
const LINES_AROUND = 150;
const EVENTS_AROUND = 4;

/** @type {(depth: number) => HTMLElement} */
const depthMeter = (depth) =>
  el(
    "span.meter",
    [1, 2, 3, 4].map((level) => el(level <= depth ? "i.on" : "i")),
  );

/**
 * @param {Scene} scene
 * @returns {Child[]}
 */
function drawStory({ step }) {
  const prose = step.story.split("`").map((part, index) => (index % 2 ? el("code", part) : part));
  const counters = step.counters.split(" ").filter(Boolean);
  return [
    el(
      "div.call",
      el("code", step.call),
      step.depth > 0 && el("span.depth", depthMeter(step.depth), DEPTHS[step.depth]),
    ),
    el(step.alarm ? "p.alarming" : "p", prose),
    el(
      "div.counters",
      counters.map((counter) => el("code", counter)),
    ),
  ];
}

/**
 * Draws the transcript around the current line, and scrolls there.
 * @param {HTMLElement} panel
 * @param {Scene} scene
 */
function showListing(panel, { recording, step }) {
  const first = Math.max(0, step.line - LINES_AROUND);
  const lines = (recording.header.listing ?? []).slice(first, step.line + LINES_AROUND);
  const rows = lines.map((text, offset) => {
    const line = first + offset;
    const kind = text.startsWith("#") ? ".comment" : line > step.line ? ".ahead" : "";
    const arrow = kind === ".comment" ? -1 : text.indexOf("=>");
    const [call, result] = arrow < 0 ? [text, ""] : [text.slice(0, arrow), text.slice(arrow)];
    const row = el(
      `li${kind}${line === step.line ? ".current" : ""}`,
      call,
      el("span.quiet", result),
    );
    return having(row, { "data-line": line, title: text });
  });
  const list = el("ol", rows);
  fill(panel, el("h3", "Script"), list);
  list.scrollTop = rows[step.line - first].offsetTop - list.clientHeight / 2;
}

/**
 * Each allocation and free of an object, and whether it reused the object after a free.
 * @param {Scene} scene
 * @param {number} object
 * @returns {Child[]}
 */
function drawEvents({ recording, number }, object) {
  const steps = recording.touched.get(object) ?? [];
  const now = steps.findLastIndex((step) => step <= number);
  const first = Math.max(0, now - EVENTS_AROUND);
  const by = recording.header.listing ? " as " : " by ";
  const shown = steps.slice(first, now + 1 + EVENTS_AROUND);
  const rows = shown.flatMap((at, offset) => {
    const { cpu, touches } = recording.step(at);
    const when = at > number ? ".ahead" : first + offset === now ? ".current" : "";
    return touches
      .filter((touch) => touch.object === object)
      .map(({ verb, who }) => {
        const event = verb === "allocated" && first + offset > 0 ? "reused" : verb;
        const link = having(el("button.link", grouped(at + 1)), { "data-step": at });
        return el(
          `li${when}`,
          link,
          el("span", el("b", event), ` on CPU ${cpu}`, who && [by, el("code", who)]),
        );
      });
  });
  const later = steps.length - first - shown.length;
  return [
    first > 0 && el("p.quiet", `${grouped(first)} earlier`),
    rows.length > 0 ? el("ol", rows) : el("p.quiet", "It is never allocated."),
    later > 0 && el("p.quiet", `${grouped(later)} later`),
  ];
}

/**
 * The next slab to be made of the pages of `slab`, in any cache.
 * @param {Header} header
 * @param {number} slab
 * @returns {Child}
 */
function drawHeir({ slabs, caches }, slab) {
  const { node, page, order } = slabs[slab];
  const heir = slabs.find(
    (other, id) =>
      id > slab &&
      other.node === node &&
      other.page < page + 2 ** order &&
      page < other.page + 2 ** other.order,
  );
  return (
    heir &&
    el(
      "p",
      `Its slab’s pages are reused for s${heir.serial} of `,
      el("code", caches[heir.cache].name),
      ".",
    )
  );
}

/**
 * The selected object, or else the one that the step touched.
 * @param {Scene} scene
 * @returns {Child[]}
 */
function drawHistory(scene) {
  const { recording, after, selected } = scene;
  const object = selected ?? scene.step.touches.at(0)?.object;
  if (object === undefined)
    return [el("h3", "Object"), el("p.quiet", "Click an object to see its history.")];
  const slab = slabOf(object);
  const state =
    placeOf(after, slab) && objectStates(recording.header, after, slab)[object % OBJECTS_PER_SLAB];
  const { name } = recording.header.caches[recording.header.slabs[slab].cache];
  const release = having(el("button.link", "unpin"), { "data-object": object });
  return [
    el(
      "h3",
      `Object ${recording.place(object)}`,
      el("small", name),
      selected !== undefined && release,
    ),
    el("p.quiet", state ? `Now ${STATE_NAMES[state]}.` : "Its slab does not exist at this step."),
    ...drawEvents(scene, object),
    drawHeir(recording.header, slab),
  ];
}

/**
 * One slot to scale, and the cache's totals.
 * @param {Scene} scene
 * @returns {Child[]}
 */
function drawLayout({ recording, cache, after }) {
  const { name, parts, size, objects, order } = recording.header.caches[cache];
  const [live = 0, requested = 0, held = 0] = after("usage", cache);
  // Offsets count from the object, as those of `poke` and of bug reports do.
  let offset = parts[0].kind === "red-zone" ? -parts[0].bytes : 0;
  const rows = parts.map((part) => {
    const start = (offset += part.bytes) - part.bytes;
    const cells = [
      el("td", el(`i.part.${part.kind}`), part.label),
      el("td", start < 0 ? `−${-start}` : `+${start}`),
      el("td", `${part.bytes} B`),
    ];
    return el("tr", cells);
  });
  const pieces = parts.map((part) =>
    having(el(`i.part.${part.kind}`), { style: `flex-grow: ${part.bytes}`, title: part.label }),
  );
  return [
    el("h3", "Layout", el("small", name)),
    el("div.slot", pieces),
    el("table", rows),
    el("p.quiet", `${counted(objects, "slot")} of ${grouped(size)} B in a slab of order ${order}.`),
    el("p.quiet", `${grouped(live)} live: ${bytes(requested)} requested, ${bytes(held)} held.`),
  ];
}
