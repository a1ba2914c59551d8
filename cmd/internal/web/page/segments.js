// Draws a segment as a wire with its nodes hanging from it, and each ghost on the node that runs it.
import { badge, el, tag } from "./dom.js";

function drawNode(node, segment, self) {
  const hosted = segment.ghosts.filter((g) => g.on === node.name);
  const own = segment.ghosts.find((g) => g.for === node.name);
  return el("li", `node ${node.up ? "up" : "down"}`,
    el("div", "heading", el("strong", "", node.name), node.up ? badge("good", "up") : badge("bad", "down")),
    el("div", "muted", node.address),
    el("div", "tags",
      node.name === self && tag("this node"),
      segment.grantors?.includes(node.name) && tag("grantor"),
      node.trouble && badge("bad", "incompatible"),
      own && tag(`ghost on ${own.on}`),
      hosted.map((g) => badge("ghost", `ghost of ${g.for}`))));
}

export function drawSegment(segment, view) {
  const nodes = view.nodes.filter((n) => n.segment === segment.name);
  return el("section", "card segment",
    el("div", "heading", el("h3", "", segment.name), el("span", "muted", `proof of death: ${segment.proof}`)),
    el("ul", "wire", nodes.map((node) => drawNode(node, segment, view.self))),
    segment.unready && el("p", "advice", `The death of ${segment.unready.join(" or ")} could not be proven yet.`));
}
