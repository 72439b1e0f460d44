// Builds elements. Strings only ever become text nodes, so no name can become markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} spec a tag and its classes, as in `div.card.wide`
 * @param {...(Child | Child[])} children
 * @returns {HTMLElement}
 */
function el(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  element.className = classes.join(" ");
  return fill(element, ...children);
}

/**
 * Replaces what `element` holds.
 * @template {Element} E
 * @param {E} element
 * @param {...(Child | Child[])} children
 * @returns {E}
 */
function fill(element, ...children) {
  element.replaceChildren();
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 * @returns {E}
 */
function having(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  return element;
}

/**
 * Runs `redraw`. If that replaces the focused element, the focus goes to the nearest button of its
 * panel that stands for the same thing, or else to the one in its place, or else to the panel.
 * @param {() => void} redraw
 */
function keepingFocus(redraw) {
  const old = document.activeElement;
  const panel = old?.closest("[tabindex]");
  if (!(old instanceof HTMLElement && panel instanceof HTMLElement)) return redraw();
  const place = Array.from(panel.querySelectorAll("button")).findIndex((button) => button === old);
  redraw();
  if (old.isConnected) return;
  /** @type {(element: HTMLElement) => string} */
  const meaning = (element) => JSON.stringify(element.dataset);
  const buttons = Array.from(panel.querySelectorAll("button"));
  const twins = range(buttons.length).filter((index) => meaning(buttons[index]) === meaning(old));
  twins.sort((a, b) => Math.abs(a - place) - Math.abs(b - place));
  const heir = buttons.at(twins.at(0) ?? Math.min(place, buttons.length - 1)) ?? panel;
  heir.focus({ preventScroll: true });
}

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(id: string) => HTMLInputElement} */
const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @type {(length: number) => number[]} */
const range = (length) => Array.from({ length }, (_, index) => index);

const GROUPED = new Intl.NumberFormat("en-US");

/** @type {(number: number) => string} */
const grouped = (number) => GROUPED.format(number);

/** @type {(number: number, noun: string, plural?: string) => string} */
const counted = (number, noun, plural = `${noun}s`) =>
  `${grouped(number)} ${number === 1 ? noun : plural}`;

/**
 * Rounds as `replay` does, so that the two give the same figures.
 * @param {number} count
 * @returns {string}
 */
function bytes(count) {
  if (count < 10 * 2 ** 10) return `${grouped(count)} B`;
  if (count < 10 * 2 ** 20) return `${grouped(Math.ceil(count / 2 ** 10))} KiB`;
  return `${grouped(Math.ceil(count / 2 ** 20))} MiB`;
}

/** @type {(share: number) => string} */
const percent = (share) => `${(share * 100).toFixed(1)}%`;
