// Keeps the reader's position, and turns keys and clicks into a new one.

/** The buttons that step: each one's id, its direction, and whether it passes over fast paths. */
const MOVES = /** @type {const} */ ([
  ["slow-back", -1, true],
  ["back", -1, false],
  ["next", 1, false],
  ["slow-next", 1, true],
]);

class Viewer {
  /** @param {Recording} recording */
  constructor(recording) {
    this.recording = recording;
    this.last = recording.steps.length - 1;
    this.number = 0;
    this.cache = 0;
    /** @type {number | undefined} The object that the reader clicked. */
    this.selected = undefined;
    this.slabsShown = SLABS_SHOWN;
    this.drawPending = false;
  }

  start() {
    const { title, cpus, nodes, caches, listing } = this.recording.header;
    document.title = `${title} · slub`;
    fill(byId("title"), title);
    fill(
      byId("shape"),
      `${counted(cpus, "CPU")} · ${counted(nodes, "node")} · ${counted(caches.length, "cache")}`,
    );
    fill(byId("count"), `of ${grouped(this.last + 1)}`);
    const options = caches.map(({ name }, cache) => new Option(name, `${cache}`));
    fill(
      byId("cache"),
      options.sort((a, b) => a.text.localeCompare(b.text, "en", { numeric: true })),
    );
    inputById("slider").max = inputById("number").max = `${this.last + 1}`;
    if (!listing) fill(byId("overview"), drawOverview(this.recording));
    byId(listing ? "listing" : "overview").hidden = false;
    byId("status").hidden = true;
    byId("app").hidden = false;
    this.listen();
    this.goToHash();
  }

  listen() {
    for (const [id, direction, slow] of MOVES)
      byId(id).onclick = () => this.go(this.nearest(direction, slow));
    byId("slider").oninput = () => this.go(inputById("slider").valueAsNumber - 1);
    byId("number").onchange = () => this.go(inputById("number").valueAsNumber - 1);
    byId("cache").onchange = () => this.stayOn(Number(inputById("cache").value));
    byId("only").onchange = () => this.go();
    addEventListener("hashchange", () => this.goToHash());
    addEventListener("keydown", (event) => this.press(event));
    addEventListener("click", (event) => this.click(event));
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    const typing = event.target === byId("number") || event.target === byId("cache");
    if (typing || event.altKey || event.ctrlKey || event.metaKey) return;
    const slow = event.shiftKey ? "slow-" : "";
    if (event.key === "ArrowLeft") byId(`${slow}back`).click();
    else if (event.key === "ArrowRight") byId(`${slow}next`).click();
    else if (event.key === "Home") this.go(0);
    else if (event.key === "End") this.go(this.last);
    else return;
    event.preventDefault();
  }

  /** @param {MouseEvent} event */
  click({ target, clientX }) {
    if (!(target instanceof Element)) return;
    /** @type {(name: string, action: (value: number) => void) => void} */
    const on = (name, action) => {
      const found = target.closest(`[data-${name}]`);
      if (found) action(Number(found.getAttribute(`data-${name}`)));
    };
    on("cache", (cache) => this.stayOn(cache));
    on("step", (step) => this.go(step));
    on("line", (line) => this.go(this.recording.steps.findLastIndex((step) => step.line <= line)));
    on("object", (object) => {
      this.selected = object === this.selected ? undefined : object;
      this.go();
    });
    on("show", (slabs) => {
      this.slabsShown = slabs;
      this.go();
    });
    const plot = target.closest("#plot")?.getBoundingClientRect();
    if (plot) this.go(((clientX - plot.left) / plot.width) * this.last);
  }

  /**
   * The next step in `direction`. A slow one left the fast path, lost a race or met a bug.
   * @param {1 | -1} direction
   * @param {boolean} slow
   * @returns {number | undefined}
   */
  nearest(direction, slow) {
    const [{ steps }, only] = [this.recording, inputById("only").checked];
    for (let at = this.number + direction; steps[at]; at += direction) {
      if ((steps[at].slow || !slow) && (steps[at].cache === this.cache || !only)) return at;
    }
    return undefined;
  }

  goToHash() {
    this.go(Number(location.hash.slice(1)) - 1);
  }

  /** @param {number} cache */
  stayOn(cache) {
    this.cache = cache;
    inputById("only").checked = true;
    this.go();
  }

  /**
   * Moves at once and draws with the next frame, so a held key or a drag never builds a backlog.
   * @param {number | undefined} number
   */
  go(number = this.number) {
    if (!Number.isNaN(number)) this.number = Math.max(0, Math.min(this.last, Math.round(number)));
    if (!this.drawPending) requestAnimationFrame(() => this.draw());
    this.drawPending = true;
  }

  draw() {
    this.drawPending = false;
    const { recording, number, selected, slabsShown } = this;
    const step = recording.step(number);
    if (!inputById("only").checked && step.cache >= 0) this.cache = step.cache;
    const scene = {
      recording,
      number,
      step,
      selected,
      slabsShown,
      cache: this.cache,
      ...recording.around(number),
    };
    const facts = recording.header.caches.at(this.cache);
    fill(byId("story"), drawStory(scene));
    fill(byId("machine"), drawMachine(scene));
    fill(byId("history"), drawHistory(scene));
    fill(byId("layout"), facts && drawLayout(scene)).hidden = !facts;
    byId("sheaf-legend").hidden = !facts?.sheafCapacity;
    if (recording.header.listing) showListing(byId("listing"), scene);
    else byId("cursor").style.left = percent(number / Math.max(this.last, 1));
    this.drawControls();
  }

  drawControls() {
    const { number } = this;
    inputById("slider").value = inputById("number").value = `${number + 1}`;
    inputById("cache").value = `${this.cache}`;
    for (const [id, direction, slow] of MOVES)
      inputById(id).disabled = this.nearest(direction, slow) === undefined;
    // Browsers limit how often the address may change, so it waits for a pause.
    clearTimeout(this.addressTimer);
    this.addressTimer = setTimeout(() => history.replaceState(null, "", `#${number + 1}`), 400);
  }
}

Recording.open(byId("recording").textContent ?? "")
  .then((recording) => new Viewer(recording).start())
  .catch((error) => {
    fill(byId("status"), `The recording in this page cannot be read: ${error}`).hidden = false;
  });
