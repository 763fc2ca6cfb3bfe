export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f6f8; --card: #fff; --ink: #16212b; --soft: #566573; --line: #d8dfe6;
  --accent: #0b6bcb; --on-accent: #fff; --good: #17753b; --bad: #b3261e;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f151b; --card: #19222b; --ink: #e8eef4; --soft: #9aa9b7; --line: #30404e;
    --accent: #6cb4ff; --on-accent: #06213d; --good: #6fd694; --bad: #ff9c94;
  }
}
* { box-sizing: border-box; }
[hidden], #list:empty { display: none !important; }
body { margin: 0; background: var(--page); color: var(--ink); font: 1rem/1.45 system-ui, sans-serif; }
main { max-width: 42rem; margin: 0 auto; padding: clamp(1.25rem, 6vw, 4rem) 1rem; }
header { color: var(--accent); font-size: .8rem; font-weight: 700; letter-spacing: .14em; text-transform: uppercase; }
h1 { margin: .25rem 0; font-size: 1.9rem; letter-spacing: -.02em; }
.lead { margin: 0 0 1.5rem; color: var(--soft); }
#drop { padding: 2.25rem 1rem; border: 2px dashed var(--line); border-radius: 1rem; background: var(--card); text-align: center; }
#drop.over { border-color: var(--accent); }
#drop p { margin: 0 0 1rem; color: var(--soft); }
#drop .buttons { justify-content: center; }
@media (hover: none) { #drop { padding: 1rem; } #drop p { display: none; } .buttons > * { flex: 1 12rem; text-align: center; } }
.buttons { display: flex; flex-wrap: wrap; gap: .625rem; }
button, .button {
  padding: .65rem 1.1rem; border: 1px solid var(--line); border-radius: .625rem; cursor: pointer;
  background: var(--card); color: inherit; font: inherit; font-weight: 600; text-decoration: none;
}
button:hover, .button:hover { border-color: var(--accent); }
.primary { border-color: var(--accent); background: var(--accent); color: var(--on-accent); }
:focus-visible { outline: 3px solid var(--accent); outline-offset: 2px; }
#status { margin: 1.25rem 0 .75rem; overflow-wrap: anywhere; font-weight: 600; }
#meter { margin-bottom: 1rem; }
#pace { margin: .25rem 0 0; min-height: 1.45em; }
ul { margin: 0; padding: 0; list-style: none; }
#list { margin-bottom: 1.25rem; border: 1px solid var(--line); border-radius: 1rem; background: var(--card); }
li { display: grid; grid-template-columns: minmax(0, 1fr) auto; gap: .15rem 1rem; padding: .8rem 1rem; }
#list > li + li { border-top: 1px solid var(--line); }
li li { padding: .4rem 0 .4rem 1rem; }
.name { overflow-wrap: anywhere; unicode-bidi: isolate; font-weight: 500; }
a.name { color: var(--accent); }
.size, .note, summary { color: var(--soft); font-size: .9rem; font-variant-numeric: tabular-nums; }
.note, details { grid-column: 1 / -1; overflow-wrap: anywhere; }
summary { cursor: pointer; }
progress { width: 100%; height: .75rem; accent-color: var(--accent); }
.good { color: var(--good); }
.bad { color: var(--bad); }
`;
