// Builds elements. Strings only ever become text nodes, so no name can be markup.

export function el(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children.flat().filter(Boolean));
  return element;
}

// sized gives an element the share of its row that the style sheet is to draw.
export function sized(element, share) {
  element.style.setProperty("--share", share);
  return element;
}

// Each tone has a shape of its own, so that colour is never the only sign.
export function icon(tone) {
  const space = "http://www.w3.org/2000/svg";
  const svg = document.createElementNS(space, "svg");
  svg.setAttribute("class", `icon ${tone}`);
  svg.setAttribute("aria-hidden", "true");
  svg.appendChild(document.createElementNS(space, "use")).setAttribute("href", `#i-${tone}`);
  return svg;
}

export const badge = (tone, text) => el("span", `badge ${tone}`, icon(tone), text);
export const tag = (text) => el("span", "tag", text);
export const plural = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

// show changes only what differs, which keeps the reader's selection and spares screen readers.
export function show(id, ...children) {
  merge(document.getElementById(id), el("div", "", ...children));
}

function merge(shown, wanted) {
  const children = [...wanted.childNodes];
  children.forEach((child, i) => {
    const old = shown.childNodes[i];
    if (!old) shown.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) merge(old, child);
    else old.replaceWith(child);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}
