// Draws a container: its votes against its quorums, its representatives, and the advice about it.
import { badge, el, icon, plural, sized, tag } from "./dom.js";

// In the order in which votes are laid out, so that those which count reach toward the quorums.
const tones = { current: "good", obsolete: "warn", comatose: "warn", ghost: "ghost", down: "bad" };
const rank = (r) => Object.keys(tones).indexOf(r.state);
const answers = (r) => r.state !== "down" && r.state !== "ghost";

function bytes(n) {
  const power = Math.max(0, Math.floor(Math.log2(n) / 10));
  const scaled = n / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

function service(c) {
  if (c.unfinished) return badge("warn", "unfinished");
  if (c.writable) return badge("good", "writable");
  return c.readable ? badge("warn", "read-only") : badge("bad", "unavailable");
}

function drawQuorums(c) {
  const voters = c.representatives.filter((r) => c.block.includes(r.node)).sort((a, b) => rank(a) - rank(b));
  const quorum = (what, votes, met) => el("div", `quorum ${met ? "met" : "unmet"}`,
    sized(el("div", "bracket"), votes / c.votes_total),
    el("span", "", icon(met ? "good" : "bad"), `${what} need ${plural(votes, "vote")}${met ? "" : ": stopped"}`));
  const ghosts = voters.filter((r) => r.state === "ghost").reduce((sum, r) => sum + r.votes, 0);
  return el("div", "quorums",
    el("div", "caption", `${c.votes_up} of ${plural(c.votes_total, "vote")} up`, ghosts > 0 && `, and ${plural(ghosts, "ghost vote")}`),
    el("div", "votes", voters.map((r) => sized(el("div", `vote ${r.state}`, icon(tones[r.state]), el("span", "", r.node)), r.votes))),
    quorum("reads", c.r, c.readable),
    quorum("writes", c.w, c.writable));
}

const meter = (className, share, text) => el("div", className, el("div", "meter", sized(el("div"), share)), text);

function drawData(c, r) {
  if (!answers(r)) return r.state === "ghost" ? "stores nothing" : "";
  const lag = [
    r.version < c.version && `${plural(c.version - r.version, "version")} behind`,
    r.wanted > 0 && `${plural(r.wanted, "payload")} to fetch`,
  ].filter(Boolean).join(", ");
  if (!Object.hasOwn(c.repairs, r.node)) {
    // Without a read quorum, nobody here knows what the newest version is.
    return lag || (c.readable && r.state === "current" ? "up to date" : `at version ${r.version.toLocaleString("en")}`);
  }
  const done = c.repairs[r.node];
  return meter("repair", done, `${Math.floor(100 * done)}% repaired${lag && ": "}${lag}`);
}

function drawRepresentative(c, r) {
  return el("tr", "",
    el("th", "", r.node),
    el("td", "", r.upgraded ? "witness, standing in" : r.kind),
    el("td", "", plural(r.votes, "vote")),
    el("td", "", el("div", "tags",
      badge(tones[r.state], r.ghost_on ? `ghost on ${r.ghost_on}` : r.state),
      r.forked && badge("bad", "forked"),
      r.trouble && badge("bad", "store failed"),
      r.checksum_errors > 0 && badge("warn", plural(r.checksum_errors, "checksum error")),
      r.node === c.coordinator && tag("coordinator"),
      r.joining && tag("joining"),
      r.excluded && tag("outside the block"))),
    el("td", "muted", drawData(c, r)),
    el("td", "muted", r.total_bytes > 0 && meter("space", 1 - r.free_bytes / r.total_bytes, `${bytes(r.free_bytes)} free`)));
}

function drawQuota({ quota }) {
  const files = (n) => plural(n, "file");
  const use = (used, limit, words) => (limit > 0
    ? meter(used >= 0.9 * limit ? "space near" : "space", Math.min(1, used / limit), `${words(used)} of ${words(limit)}`)
    : el("div", "", words(used)));
  return el("div", "quota muted", "Quota:", use(quota.used_bytes, quota.bytes, bytes), use(quota.used_files, quota.files, files));
}

// Advice has its commands in backquotes, which cannot be told from those of a path.
function drawAdvice(c, line) {
  const parts = c.path.includes("`") ? [line] : line.split("`");
  return el("li", "", parts.map((part, i) => (i % 2 ? el("code", "", part) : part)));
}

export function drawContainer(c) {
  const known = c.w > 0;
  const facts = [`protocol: ${c.protocol}`, `version ${c.version.toLocaleString("en")}`, c.writable && `can lose ${plural(c.can_lose, "node")}`];
  const columns = ["Node", "Kind", "Votes", "State", "Data", "Disk"];
  return el("section", "card container",
    el("div", "heading", el("h3", "path", c.path), c.stands_for > 1 && tag(`and ${plural(c.stands_for - 1, "other")} like it`), service(c), known && el("span", "muted", facts.filter(Boolean).join(" · "))),
    known && el("div", "body", drawQuorums(c), el("table", "",
      el("thead", "", el("tr", "", columns.map((name) => el("th", "", name)))),
      el("tbody", "", c.representatives.map((r) => drawRepresentative(c, r))))),
    c.quota && drawQuota(c),
    c.advice && el("ul", "advice", c.advice.map((line) => drawAdvice(c, line))));
}
