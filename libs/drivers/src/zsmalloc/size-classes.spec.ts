import { describe, expect, it } from '@jest/globals';
import { classIndexOf, createSizeClasses } from './size-classes.js';

const distinct = (chainLength) => [...new Set(createSizeClasses(chainLength))];
const shapeOf = ({ index, size, pagesPerZspage }) => `${index}:${size}:${pagesPerZspage}`;

describe("size classes, against Linux's", () => {
  const chainLengths = [4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16];

  it('are as many as the least-waste rule gives', () => {
    expect(chainLengths.map((length) => distinct(length).length)).toEqual([
      69, 86, 94, 110, 119, 136, 141, 153, 159, 173, 179, 186, 192,
    ]);
  });

  it('have the same huge watermarks', () => {
    expect(chainLengths.map((length) => distinct(length).findLast(({ isHuge }) => !isHuge).size)).toEqual([
      3264, 3408, 3504, 3584, 3632, 3680, 3712, 3744, 3776, 3792, 3808, 3840, 3840,
    ]);
  });

  it.each([
    [4, 3257],
    [8, 3625],
    [16, 3833],
  ])('with chains of %i are huge from %i bytes', (chainLength, threshold) => {
    const classes = createSizeClasses(chainLength);
    expect([threshold - 1, threshold].map((size) => classes[classIndexOf(size)].isHuge)).toEqual([false, true]);
  });

  it('merge those of one shape', () => {
    const shapes = createSizeClasses(4).slice(94, 101).map(shapeOf);
    expect(shapes).toEqual(['94:1536:3', ...new Array(6).fill('100:1632:2')]);
  });

  it('have the same chains', () => {
    expect(createSizeClasses(8)[96]).toMatchObject({ size: 1568, pagesPerZspage: 5, objectsPerZspage: 13 });
    expect(distinct(8).slice(-6).map(shapeOf).join(' ')).toBe(
      '202:3264:4 211:3408:5 217:3504:6 222:3584:7 225:3632:8 254:4096:1',
    );
    expect(distinct(16).map(shapeOf)).toContain('213:3440:16');
  });

  it('count the header, and clamp at both ends', () => {
    expect([1, 24, 25, 40, 41, 4088, 4096].map(classIndexOf)).toEqual([0, 0, 1, 1, 2, 254, 254]);
  });
});
