export interface Bar {
  readonly label: string;
  readonly value: number;
  readonly isOurs: boolean;
}

const [WIDTH, LABEL_WIDTH, ROW_HEIGHT, TOP] = [720, 250, 34, 44];

/** Horizontal bars from zero, as SVG. */
export function barChart(title: string, bars: readonly Bar[]): string {
  const scale = (WIDTH - LABEL_WIDTH - 60) / Math.max(...bars.map(({ value }) => value));
  const height = TOP + bars.length * ROW_HEIGHT + 8;
  const rows = bars.flatMap(({ label, value, isOurs }, index) => {
    const [y, length] = [TOP + index * ROW_HEIGHT, Math.round(value * scale)];
    return [
      `<text x="${LABEL_WIDTH - 10}" y="${y + 17}" text-anchor="end">${label}</text>`,
      `<rect x="${LABEL_WIDTH}" y="${y}" width="${length}" height="24" rx="3" fill="${isOurs ? '#2563eb' : '#9ca3af'}"/>`,
      `<text x="${LABEL_WIDTH + length + 8}" y="${y + 17}">${value.toFixed(2)}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="14" fill="#111827">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="16" y="26" font-weight="bold">${title}</text>`,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
