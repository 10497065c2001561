// Sphinx ranks a page by the best of a query's words, so "hazard ratio" finds every "hazard" first.
// This puts first the exact name, and then the headings that have all the words.
var Scorer = {
  score: ([page, title, anchor, description, score, file, kind]) => {
    const words = (text) => text.toLowerCase().match(/\w+/g) || [];
    const stems = (text) => words(text).map((word) => new Stemmer().stemWord(word));
    const query = (new URLSearchParams(location.search).get("q") || "").replace(/^(sf|fit)\./, "");
    const heading = title.split(" > ").pop();
    const found = stems(query).filter((stem) => stems(heading).includes(stem)).length;
    const all = found === words(query).length;
    if (page.includes("extensions.")) return score - 20;
    if (heading === query) return 100;
    const usual = /^survform\.(Results|CoxPHResults|Curves)\./.test(title) ? 5 : 0;
    if (kind === "object") return score + usual + (title.endsWith("." + query) ? 20 : -10);
    if (page.startsWith("api/")) return score - 1;
    return score + (all ? 40 : 5 * found) + (all && !anchor ? 10 : 0);
  },
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
