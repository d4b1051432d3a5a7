// Builds the page from nodes. A string always becomes text, never markup.

export type Child = Node | string | false;
type Attributes = Readonly<Record<string, string | number>>;

function present(children: readonly Child[]): (Node | string)[] {
  return children.filter((child) => child !== false);
}

function complete<T extends Element>(element: T, attributes: Attributes, children: readonly Child[]): T {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...present(children));
  return element;
}

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return complete(document.createElement(tag), attributes, children);
}

export function svg(tag: keyof SVGElementTagNameMap, attributes: Attributes, ...children: Child[]): SVGElement {
  return complete(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  const element = document.getElementById(id);
  if (!element) throw new Error(`The page has no element ${id}`);
  return element as T;
}

/** Leaves the children that have not changed alone, so that a selection or an open tooltip outlives a refresh. */
export function fill(parent: Element, ...children: Child[]): void {
  const nodes = present(children).map((child) => (typeof child === 'string' ? new Text(child) : child));
  nodes.forEach((node, index) => {
    const old = parent.childNodes.item(index) as ChildNode | null;
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild?.remove();
}
