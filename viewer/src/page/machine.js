// One cache, top down in the order that an allocation tries: CPUs, nodes, and the page allocator.

/** With more CPUs than this, only the acting one and the first few that hold something are drawn. */
const CPUS_SHOWN = 8;
/** With more than this, they are drawn small, so that a step is seen without scrolling. */
const CPUS_WITH_ROOM = 4;

/** @type {(name: string, note: string, ...content: (Child | Child[])[]) => HTMLElement} */
const tier = (name, note, ...content) =>
  el("section.tier", el("h2", name, el("small", note)), el("div.cards", ...content));

/** @type {(name: string, ...content: Child[]) => HTMLElement} */
const field = (name, ...content) => el("div.field", el("h4", name), el("div", ...content));

/** @type {(isChanged: boolean, text: string) => HTMLElement} */
const value = (isChanged, text) => el(isChanged ? "code.changed" : "code", text);

/**
 * @param {Scene} scene
 * @param {"main" | "spare" | "outbound"} which
 * @param {number} cpu
 * @returns {HTMLElement}
 */
function drawSheaf(scene, which, cpu) {
  const objects = scene.after(which, scene.cache, cpu);
  const capacity = scene.recording.header.caches[scene.cache].sheafCapacity;
  const top = objects
    .slice(-4)
    .reverse()
    .map((object) => scene.recording.place(object));
  const text = top.join(" ") + (objects.length > top.length ? " …" : "") || "empty";
  const fullness = el("span.quiet", ` ${objects.length}/${capacity}`);
  return field(`${which} sheaf`, value(changed(scene, which, scene.cache, cpu), text), fullness);
}

/**
 * @param {Scene} scene
 * @param {number} cpu
 * @returns {HTMLElement}
 */
function drawCpu(scene, cpu) {
  const { cache, before, after, step } = scene;
  const { nodes, caches } = scene.recording.header;
  const { sheafCapacity, cpuPartialSlabs } = caches[cache];
  const [[oldTid], [tid]] = [before("tid", cache, cpu), after("tid", cache, cpu)];
  const moved = oldTid !== undefined && oldTid !== tid;
  const partial = after("cpuPartial", cache, cpu);
  const heading = el(
    "h3",
    `CPU ${cpu}`,
    nodes > 1 && el("small", `node ${after("home")[cpu]}`),
    step.cpu === cpu && el("span.tag.running", "running"),
    el(
      "span.tid",
      el("small", "tid ", moved && el("span.was", `${oldTid} → `)),
      value(moved, `${tid}`),
    ),
  );
  const card = el(
    step.cpu === cpu ? "div.card.cpu.acting" : "div.card.cpu",
    heading,
    sheafCapacity > 0 && [drawSheaf(scene, "main", cpu), drawSheaf(scene, "spare", cpu)],
    sheafCapacity > 0 && nodes > 1 && drawSheaf(scene, "outbound", cpu),
    field(
      "free list",
      value(changed(scene, "cpuFree", cache, cpu), chain(after("cpuFree", cache, cpu))),
    ),
    field("active", drawSlabs(scene, after("active", cache, cpu))),
    field(`partial (${partial.length}/${Math.max(cpuPartialSlabs, 1)})`, drawSlabs(scene, partial)),
  );
  return having(card, { "data-cpu": cpu });
}

/**
 * What a preempted fast path read, beside what the running CPU has now.
 * @param {Scene} scene
 * @returns {Child}
 */
function drawPreempted({ recording, cache, after, step }) {
  const [taskCache, tid, head, next] = after("preempted");
  if (taskCache !== cache) return null;
  const [[slab], [first]] = [after("active", cache, step.cpu), after("cpuFree", cache, step.cpu)];
  const nextSlab = slabOf(next - 1);
  const nextIsLive =
    next > 0 &&
    placeOf(after, nextSlab) !== undefined &&
    objectStates(recording.header, after, nextSlab)[(next - 1) % OBJECTS_PER_SLAB] === "live";
  /** @type {(plusOne: number) => string} */
  const name = (plusOne) => (plusOne ? recording.place(plusOne - 1) : "null");
  /** @type {(what: string, read: string, now: string) => HTMLElement} */
  const compared = (what, read, now) =>
    field(
      what,
      value(false, read),
      el(
        read === now ? "span.verdict" : "span.verdict.alarm",
        read === now ? "= same" : `≠ now ${now}`,
      ),
    );
  return el(
    "div.card.preempted",
    el("h3", "Preempted task", el("small", "before its cmpxchg")),
    compared(
      "read head",
      name(head),
      name(first === undefined ? 0 : slab * OBJECTS_PER_SLAB + first + 1),
    ),
    compared("read tid", `${tid}`, `${after("tid", cache, step.cpu)[0]}`),
    field(
      "will store",
      value(false, name(next)),
      nextIsLive && el("span.verdict.alarm", "is live now"),
    ),
  );
}

/**
 * @param {Scene} scene
 * @returns {HTMLElement}
 */
function drawCpus(scene) {
  const { cpus, caches } = scene.recording.header;
  if (caches[scene.cache].debug) return tier("CPUs", "hold nothing of a debug cache");
  const all = range(cpus);
  /** @type {(cpu: number) => boolean} */
  const holds = (cpu) =>
    ["active", "cpuPartial", "main", "spare", "outbound"].some(
      (list) => scene.after(list, scene.cache, cpu).length,
    );
  const busy = all.filter(holds);
  const shown = all.filter(
    (cpu) =>
      all.length <= CPUS_SHOWN || cpu === scene.step.cpu || busy.slice(0, CPUS_SHOWN).includes(cpu),
  );
  const others = busy.filter((cpu) => !shown.includes(cpu)).length;
  const hidden = all.length - shown.length;
  const note = hidden
    ? `no lock · ${hidden} more not drawn, ${others} of them with slabs or sheaves`
    : "no lock";
  const drawn = tier(
    "CPUs",
    note,
    shown.map((cpu) => drawCpu(scene, cpu)),
    drawPreempted(scene),
  );
  drawn.classList.toggle("crowded", shown.length > CPUS_WITH_ROOM);
  return drawn;
}

/**
 * @param {Scene} scene
 * @param {number} node
 * @param {number[]} slabs the cache's slabs on this node
 * @returns {HTMLElement}
 */
function drawNode(scene, node, slabs) {
  const { cache, after } = scene;
  const { minPartial, sheafCapacity } = scene.recording.header.caches[cache];
  /** @type {(...places: string[]) => number[]} */
  const inPlace = (...places) =>
    slabs.filter((slab) => places.includes(placeOf(after, slab) ?? ""));
  const front = after("nodePartial", cache, node);
  const partial = front.concat(inPlace("nodePartial").filter((slab) => !front.includes(slab)));
  const full = inPlace("full", "fenced");
  const barn = after("barnSheaves", cache, node)
    .map((objects) => `${objects}/${sheafCapacity}`)
    .join(" ");
  const card = el(
    "div.card.node",
    el("h3", `Node ${node}`, el("small", `min_partial ${minPartial}`)),
    sheafCapacity > 0 &&
      field("barn", value(changed(scene, "barnSheaves", cache, node), barn || "empty")),
    having(field(`partial (${grouped(partial.length)})`, drawSlabs(scene, partial)), {
      "data-list": "partial",
    }),
    having(field(`full (${grouped(full.length)})`, drawSlabs(scene, full)), {
      "data-list": "full",
    }),
  );
  return having(card, { "data-node": node });
}

/**
 * @param {Scene} scene
 * @param {number} node
 * @param {number[]} slabs the slabs that the cache ever has on this node
 * @returns {HTMLElement}
 */
function drawPages(scene, node, slabs) {
  const { before, after, recording } = scene;
  const [old, blocks] = [before("buddy", node), after("buddy", node)];
  const orders = blocks.map((count, order) =>
    el(
      "div.order",
      el("small", `${order}`),
      value(old.length > 0 && old[order] !== count, `${count}`),
    ),
  );
  const returned = slabs.filter((slab) => placeOf(before, slab) && !placeOf(after, slab));
  const names = returned
    .slice(0, SLABS_SHOWN)
    .map((slab) => `s${recording.header.slabs[slab].serial}`);
  const more = returned.length > names.length ? " …" : "";
  return el(
    "div.card",
    el(
      "h3",
      `Node ${node}`,
      returned.length > 0 && el("span.tag", `${names.join(" ")}${more} came back`),
    ),
    field("free blocks by order", el("div.orders", orders)),
  );
}

/**
 * @param {Scene} scene
 * @returns {Child[]}
 */
function drawMachine(scene) {
  const { header, slabsOf } = scene.recording;
  const nodes = range(header.nodes);
  /** @type {(node: number) => number[]} */
  const on = (node) =>
    (slabsOf[scene.cache] ?? []).filter((slab) => header.slabs[slab].node === node);
  const [used, cached] = scene.after("pages");
  const [large = 0] = scene.after("large");
  const note = [
    `${counted(used, "page")} in use`,
    `${grouped(cached)} free on CPUs’ lists`,
    large > 0 && counted(large, "large kmalloc"),
  ];
  const pages = nodes.map((node) => drawPages(scene, node, on(node)));
  const bottom = tier("Page allocator", note.filter(Boolean).join(" · "), pages);
  if (scene.after("usage", scene.cache).length === 0) {
    return [el("p.card.quiet", "There is no cache to draw at this step."), bottom];
  }
  const nodeNote = "a lock guards each partial list; full slabs need no list";
  return [
    drawCpus(scene),
    tier(
      "Nodes",
      nodeNote,
      nodes.map((node) => drawNode(scene, node, on(node))),
    ),
    bottom,
  ];
}
