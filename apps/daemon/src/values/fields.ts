// Property decorators for the config and for request bodies. Each one reads its value as people write it, has
// class-validator check it, and describes it for OpenAPI.
import { plainToInstance, Transform } from 'class-transformer';
import { IsOptional, ValidateBy, ValidateNested } from 'class-validator';
import 'reflect-metadata';
import { quoted } from './suggestions.js';
import { choice, isMapping, type JsonSchema, type ValueType } from './value-types.js';

export type Shape<T extends object = object> = new () => T;

const fieldsByShape = new Map<unknown, Map<string, { type: ValueType; isRequired: boolean }>>();

function field(type: ValueType, isRequired: boolean, nullMeans?: null): PropertyDecorator {
  return (target, key) => {
    const fields =
      fieldsByShape.get(target.constructor) ?? new Map(fieldsByShape.get(Object.getPrototypeOf(target.constructor)));
    fieldsByShape.set(target.constructor, fields.set(String(key), { type, isRequired }));
    // A key with nothing after it is as good as absent.
    Transform(({ obj }) => (obj[key] === null ? nullMeans : (type.parse(obj[key]) ?? obj[key])))(target, key);
    if (!isRequired) IsOptional()(target, key);
    ValidateBy({
      name: 'value',
      validator: {
        validate: (value) => value !== undefined && type.parse(value) !== undefined,
        defaultMessage: (failure) => (failure?.value === undefined ? 'is missing' : type.explain(failure.value)),
      },
    })(target, key);
    if (type.isNested) ValidateNested()(target, key);
  };
}

export const Optional = (type: ValueType): PropertyDecorator => field(type, false);
export const Required = (type: ValueType): PropertyDecorator => field(type, true);
/** Optional, and `null` stays `null`: it asks for the key to be removed. */
export const Removable = (type: ValueType): PropertyDecorator => field(type, false, null);

export function keysOf(shape: unknown): string[] {
  return [...(fieldsByShape.get(shape)?.keys() ?? [])];
}

export function schemaOf(shape: Shape): JsonSchema {
  const fields = [...(fieldsByShape.get(shape) ?? [])];
  const required = fields.filter(([, { isRequired }]) => isRequired).map(([key]) => key);
  const properties = Object.fromEntries(fields.map(([key, { type }]) => [key, type.schema()]));
  return { type: 'object', additionalProperties: false, properties, ...(required.length > 0 && { required }) };
}

/** A mapping of this shape. `expand` turns a short form, such as a bare name, into one. */
export function section(shape: Shape, expand: (value: unknown) => unknown = (value) => value): ValueType {
  return {
    parse: (value) => {
      const full = isMapping(value) ? value : expand(value);
      if (!isMapping(full)) return undefined;
      return full instanceof shape ? full : plainToInstance(shape, full);
    },
    explain: (value) => `must be a mapping with the keys ${keysOf(shape).join(', ')}, not ${quoted(value)}`,
    schema: () => schemaOf(shape),
    isNested: true,
  };
}

/** A mapping whose `type` says which shape it has. */
export function variant(shapes: Readonly<Record<string, Shape>>): ValueType {
  const type = choice(Object.keys(shapes));
  return {
    parse: (value) => {
      const name = isMapping(value) ? (type.parse(value.type) as string | undefined) : undefined;
      return name && section(shapes[name]).parse(value);
    },
    explain: (value) => {
      if (isMapping(value) && value.type !== undefined) return `has a type that ${type.explain(value.type)}`;
      return `must be a mapping with a type: ${Object.keys(shapes).join(', ')}`;
    },
    schema: () => ({ oneOf: Object.values(shapes).map(schemaOf) }),
    isNested: true,
  };
}

/** Takes the place of a list's item that is wrong, so that the other items are still checked. */
export class WrongItem {
  @ValidateBy({ name: 'item', validator: { validate: () => false } })
  readonly explanation: string;

  constructor(explanation: string) {
    this.explanation = explanation;
  }
}

/** One item stands for a list of one. */
export function listOf(item: ValueType, most: number, least = 0): ValueType {
  const itemsOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : [value]);
  const parseItem = (value: unknown): unknown =>
    value instanceof WrongItem ? value : (item.parse(value) ?? new WrongItem(item.explain(value)));
  return {
    parse: (value) => {
      const items = itemsOf(value);
      return items.length >= least && items.length <= most ? items.map(parseItem) : undefined;
    },
    explain: (value) =>
      `must have ${least > 0 ? `${least} to` : 'at most'} ${most} items, not ${itemsOf(value).length}`,
    schema: () => ({ type: 'array', items: item.schema(), maxItems: most }),
    isNested: true,
  };
}
