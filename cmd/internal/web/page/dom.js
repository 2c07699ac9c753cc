// Makes elements, and puts them on the page. Text only ever goes into text nodes and attributes' values, so a key cannot be markup.

/** @typedef {Node | string} Child */
/** @typedef {Record<string, string | number>} Attributes */

/**
 * @template {HTMLElement | SVGElement} E
 * @param {E} node
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {E}
 */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) set(node, name, String(value));
  node.append(...children);
  return node;
}

/**
 * @param {HTMLElement | SVGElement} node
 * @param {string} name
 * @param {string} value
 */
function set(node, name, value) {
  // The page's security policy refuses a style attribute.
  if (name === "style") node.style.cssText = value;
  else node.setAttribute(name, value);
}

/**
 * @param {string} tag
 * @param {string | Attributes} attributes or only its classes
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), typeof attributes === "string" ? { class: attributes } : attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives an element new children. It changes only what differs, so that focus, selected text and a click under way last.
 * @param {Element} parent
 * @param {Node[]} children
 */
function patch(parent, children) {
  children.forEach((next, i) => {
    const old = parent.childNodes[i];
    if (!old) {
      parent.append(next);
    } else if (old.nodeName !== next.nodeName) {
      old.replaceWith(next);
    } else if ((old instanceof HTMLElement || old instanceof SVGElement) && next instanceof Element) {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) set(old, name, value);
      patch(old, [...next.childNodes]);
    } else if (old.nodeValue !== next.nodeValue) {
      old.nodeValue = next.nodeValue;
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/**
 * Sets what a part of the page holds. Elements may be reused for others, so they must have no listeners of their own.
 * @param {string} id
 * @param {...Child} children
 */
export function show(id, ...children) {
  const part = document.getElementById(id);
  if (part) patch(part, children.map((child) => (typeof child === "string" ? new Text(child) : child)));
}
