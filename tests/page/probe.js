// Looks at the page as a reader does: through what is drawn, and never through its data.

/** @type {string[]} */
const failures = [];
addEventListener("error", (event) => failures.push(event.message));

/** @type {(selector: string, within?: ParentNode) => HTMLElement[]} */
const all = (selector, within = document) =>
  /** @type {HTMLElement[]} */ ([...within.querySelectorAll(selector)]);

/** Waits until the page has drawn what it was asked to, and throws if it failed. */
async function drawn() {
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  const status = all("#status:not([hidden])").at(0)?.innerText ?? "";
  if (failures.length > 0 || status.includes("cannot")) throw new Error(`${failures} ${status}`);
}

/** @type {(slab: HTMLElement, state: string) => string} */
const indices = (slab, state) =>
  `[${all(".object", slab).flatMap((box, index) => (box.matches(state) ? [index] : []))}]`;

/** @type {(slab: HTMLElement) => string} */
const slabText = (slab) =>
  ` s${slab.dataset.serial}:${all(".slab-label", slab)[0].textContent?.match(/inuse (\d+\/\d+)/)?.[1]}${indices(slab, ".on-slab")}`;

var probe = {
  async ready() {
    while (all("#story .call").length === 0) await drawn();
  },

  /** @param {string} selector */
  async text(selector) {
    await drawn();
    return all(selector)
      .map((element) => element.textContent)
      .join("\n");
  },

  /** @param {string} selector */
  async aim(selector) {
    await drawn();
    const [element] = all(selector);
    element.scrollIntoView({ block: "nearest" });
    const { left, top, width, height } = element.getBoundingClientRect();
    return { x: left + width / 2, y: top + height / 2 };
  },

  /** @param {string} selector */
  async sees(selector) {
    await drawn();
    const [element] = all(selector);
    const { left, top, bottom, width } = element.getBoundingClientRect();
    return [top + 2, bottom - 2].every((y) =>
      element.contains(document.elementFromPoint(left + width / 2, y)),
    );
  },

  async step() {
    await drawn();
    return /** @type {HTMLInputElement} */ (all("#number")[0]).valueAsNumber;
  },

  /**
   * The names of the objects that `selector` finds, as their tooltips have them.
   * @param {string} selector
   */
  async objects(selector) {
    await drawn();
    return all(selector)
      .map((box) => box.title.split(":")[0])
      .join(" ");
  },

  /** The address, once it has caught up with the step. */
  async address() {
    const step = `#${await probe.step()}`;
    while (location.hash.split("&")[0] !== step) await drawn();
    return location.href;
  },

  /** @param {number} step */
  async slideTo(step) {
    const slider = /** @type {HTMLInputElement} */ (all("#slider")[0]);
    slider.value = `${step}`;
    slider.dispatchEvent(new Event("input"));
    await drawn();
  },

  /** The picture in the words of `show`, but with each free list sorted. */
  lists() {
    const cpus = all(".cpu").flatMap((card) => {
      const [active, partial] = all(".slabs", card).map((list) => all(".slab", list));
      const name = `cpu${card.dataset.cpu}`;
      return [
        ...active.map(
          (slab) => `${name} freelist ${indices(slab, ".on-cpu")} slab${slabText(slab)}`,
        ),
        ...(partial.length > 0 ? [`${name} partial${partial.map(slabText).join("")}`] : []),
      ];
    });
    const nodes = all(".node").map(
      (card) =>
        `node${card.dataset.node} partial${all("[data-list=partial] .slab", card).map(slabText).join("")}`,
    );
    return [...cpus, ...nodes];
  },

  overflows: () => document.documentElement.scrollWidth > innerWidth,
};
