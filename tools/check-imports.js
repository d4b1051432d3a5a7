// Checks the imports of the project in the working folder: the rules of .dependency-cruiser.js, and circles of folders.
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { cruise, format } from 'dependency-cruiser';
import config, { TESTS } from '../.dependency-cruiser.js';

/** package.json leads the # names into dist. The check reads the sources, and so needs no build. */
function sourceAliases() {
  const { imports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const sourceOf = (built) => resolve(built.replace('./dist/', '').replace(/\.js$/, '.ts'));
  return Object.fromEntries(Object.entries(imports).map(([name, built]) => [`${name}$`, sourceOf(built)]));
}

/**
 * An import links the two entries of the folder where the paths part: a/b/x.ts to a/c/d/y.ts links a/b to a/c.
 * dependency-cruiser's own rule for folders would link a/b to a/c/d, and so miss a way back from a/c/e.
 */
function linksBetweenSiblings(modules) {
  const links = new Map();
  for (const { source, dependencies } of modules.filter(({ source }) => !new RegExp(TESTS).test(source))) {
    for (const { resolved } of dependencies.filter(({ resolved }) => /^(apps|libs)\//.test(resolved))) {
      const paths = [source.split('/'), resolved.split('/')];
      const depth = paths[0].findIndex((name, index) => name !== paths[1][index]) + 1;
      const [from, to] = paths.map((path) => path.slice(0, depth).join('/'));
      links.set(from, (links.get(from) ?? new Map()).set(to, `${source} → ${resolved}`));
    }
  }
  return links;
}

/** The imports on a shortest way from `folder` back to itself, if there is one. */
function circleThrough(folder, links) {
  const ways = new Map([[folder, []]]);
  for (const [from, way] of ways) {
    for (const [to, example] of links.get(from) ?? []) {
      if (to === folder) return [...way, example];
      if (!ways.has(to)) ways.set(to, [...way, example]);
    }
  }
}

const { enhancedResolveOptions, ...options } = config.options;
const { output: graph } = await cruise(
  ['apps', 'libs'],
  { ...options, validate: true, ruleSet: config },
  { ...enhancedResolveOptions, alias: sourceAliases() },
);
const links = linksBetweenSiblings(graph.modules);
const folders = [...links.keys()].filter((entry) => !entry.endsWith('.ts'));
const circles = folders.map((folder) => [folder, circleThrough(folder, links)]).filter(([, circle]) => circle);

for (const [folder, circle] of circles)
  console.log([`  error folder-in-a-circle: ${folder}`, ...circle].join('\n      '));
if (circles.length === 0 || graph.summary.error > 0) console.log((await format(graph, { outputType: 'err' })).output);
process.exitCode = circles.length + graph.summary.error > 0 ? 1 : 0;
