"""The look of the report's page."""

from ocp._support import Html

STYLE = Html("""
:root { --ink: #1c2430; --soft: #5b6675; --rule: #d9dee5; color-scheme: light; }
.good { --tone: #0a6b4d; --wash: #e5f5ee; }
.open { --tone: #7a5400; --wash: #fdf3d8; }
.bad { --tone: #a8290c; --wash: #fde9e3; }
body { max-width: 62rem; margin: 0 auto; padding: 2rem 1.25rem 4rem; color: var(--ink); background: white;
  font: 15px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.55rem; line-height: 1.25; }
h2 { margin: 2.2rem 0 0.6rem; padding-bottom: 0.25rem; font-size: 1.15rem; border-bottom: 2px solid var(--ink); }
h2, figcaption { break-after: avoid; }
.note { margin: 0.5rem 0; color: var(--soft); font-size: 0.88rem; }
.verdict { margin: 1.2rem 0; padding: 0.8rem 1.1rem; background: var(--wash); border-left: 6px solid var(--tone); }
.verdict strong { color: var(--tone); font-size: 1.2rem; }
.verdict p { margin: 0.25rem 0 0; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.1rem; font-size: 0.88rem; }
a { color: #005a8c; }
.table { overflow-x: auto; }
table { min-width: 55%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.7rem; text-align: left; border-bottom: 1px solid var(--rule); }
th { color: var(--soft); font-size: 0.85rem; font-weight: 600; }
th:first-child, td:first-child { padding-left: 0; }
.number { text-align: right; white-space: nowrap; }
.badge { padding: 0.1rem 0.55rem; color: var(--tone); background: var(--wash); border-radius: 1rem;
  font-size: 0.85rem; font-weight: 600; white-space: nowrap; }
.gauge { position: relative; display: block; width: 10rem; height: 1rem; background: #f1f3f6; }
.gauge i { position: absolute; top: 0.3rem; height: 0.4rem; min-width: 2px; background: var(--tone); opacity: 0.45; }
.gauge b { position: absolute; top: 0.2rem; width: 0.6rem; height: 0.6rem; margin-left: -0.3rem;
  background: var(--tone); border-radius: 50%; }
.gauge::after { content: ""; position: absolute; left: 50%; height: 100%; border-left: 1.5px solid var(--ink); }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)); gap: 1.4rem; }
figure { margin: 0; break-inside: avoid; }
section#trajectory figure { text-align: center; }
figure.wide { grid-column: 1 / -1; }
figcaption { font-weight: 600; }
img { max-width: 100%; }
@media print { nav { display: none; } body { padding: 0; font-size: 10pt; print-color-adjust: exact; }
  tr { break-inside: avoid; } }
""")
