// Keeps the page up to date, and says so when it cannot.
import { el, icon, plural, show } from "./dom.js";
import { drawContainer } from "./containers.js";
import { drawSegment } from "./segments.js";

const pauseMs = 1000;
const timeoutMs = 5000;
const verdicts = [["good", "Healthy"], ["warn", "Degraded"], ["bad", "Unavailable"]];

let heard; // the node's name and the time, at its last answer

function drawVerdict(view) {
  const [tone, word] = verdicts[view.health];
  const ghosts = view.segments.flatMap((s) => s.ghosts).length;
  const repairs = view.containers.flatMap((c) => Object.keys(c.repairs)).length;
  const facts = [
    `${view.nodes.filter((n) => n.up).length} of ${plural(view.nodes.length, "node")} up`,
    `${view.containers.filter((c) => c.writable).length} of ${plural(view.containers.length, "container")} writable`,
    ghosts > 0 && plural(ghosts, "ghost"),
    repairs > 0 && `${plural(repairs, "repair")} to finish`,
  ];
  document.title = `${word} · ${view.self} · votefs`;
  return el("p", `banner ${tone}`, icon(tone), el("strong", "", word), el("span", "", facts.filter(Boolean).join("\u00a0· ")));
}

function draw(view) {
  heard = { node: view.self, at: new Date() };
  show("self", "as node ", el("strong", "", view.self), " sees it");
  show("clock", `updated ${heard.at.toLocaleTimeString()}`);
  show("contact");
  show("verdict", drawVerdict(view));
  show("segments", view.segments.map((segment) => drawSegment(segment, view)));
  show("containers", view.containers.filter((c) => c.stands_for > 0).map(drawContainer));
  document.body.className = "live";
}

function drawLoss(reason) {
  const headline = heard ? `Lost contact with node ${heard.node}` : "No contact with the node";
  const age = heard ? ` What follows is from ${heard.at.toLocaleString()}.` : "";
  document.title = "No contact · votefs";
  show("contact", el("p", "banner bad", icon("bad"), el("strong", "", headline), el("span", "", `${reason}${age} Still trying.`)));
  show("verdict");
  document.body.className = heard ? "stale" : "";
}

async function ask() {
  try {
    const response = await fetch("view.json", { signal: AbortSignal.timeout(timeoutMs) });
    if (response.ok) return { view: await response.json() };
    return { reason: `The answer was ${response.status}: ${(await response.text()).trim().slice(0, 200)}.` };
  } catch {
    return { reason: "It does not answer." };
  }
}

async function refresh() {
  const { view, reason } = await ask();
  setTimeout(refresh, pauseMs);
  if (view) draw(view);
  else drawLoss(reason);
}

refresh();
