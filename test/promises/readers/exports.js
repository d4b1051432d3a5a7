// What the package exports, read from the declarations that it ships.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import ts from 'typescript';
import { REQUIRED } from '../surface.js';

/** The parameters of a function go the other way than the function itself. */
const OPPOSITE = { accepts: 'gives', gives: 'accepts', declares: 'declares' };

const isClass = (type) => Boolean(type.symbol?.flags & ts.SymbolFlags.Class);
const isForeign = (symbol) => symbol?.declarations?.[0]?.getSourceFile().fileName.includes('/node_modules/');
const modifiersOf = (symbol) => (symbol.valueDeclaration ? ts.getCombinedModifierFlags(symbol.valueDeclaration) : 0);

/** Spells types out down to their fields, so that it does not matter what they are called or which file has them. */
class TypeReader {
  /** A class is spelled out once, where it is exported. The fields of any other class are not promised. */
  classNames = new Map();
  #open = new Set();

  constructor(checker, surface) {
    this.checker = checker;
    this.surface = surface;
  }

  readExport(name, symbol, isValue) {
    const { checker } = this;
    this.surface.add('declares', name, 'type', ...(isValue ? ['value'] : []));
    if (symbol.flags & ts.SymbolFlags.Class) {
      this.surface.add('gives', name, 'class');
      this.#readMembers('gives', name, checker.getDeclaredTypeOfSymbol(symbol));
      if (isValue) this.#readType('gives', `${name} static`, checker.getTypeOfSymbol(symbol));
    } else if (isValue) this.#readType('gives', name, checker.getTypeOfSymbol(symbol));
    else this.#readType('declares', name, checker.getDeclaredTypeOfSymbol(symbol));
  }

  #readType(side, name, whole) {
    const { checker } = this;
    const types = whole.isUnion() ? whole.types : [whole];
    for (const type of types) {
      const word = this.#wordFor(type);
      this.surface.add(side, name, word ?? 'object');
      if (word === 'array') this.#readType(side, `${name} []`, type.getNumberIndexType());
      else if (word === 'Promise') this.#readType(side, `${name} await`, checker.getTypeArguments(type)[0]);
      else if (!word) this.#readMembers(side, name + this.#variantOf(type, types), type);
    }
  }

  /** Gives `undefined` for a type that has to be spelled out. */
  #wordFor(type) {
    const { checker } = this;
    if (type.isTypeParameter()) return 'type parameter';
    if (type.isIntersection()) return type.types.map((part) => this.#wordFor(part)).find(Boolean);
    if (!(type.flags & ts.TypeFlags.Object)) return checker.typeToString(type);
    if (checker.isArrayType(type) || checker.isTupleType(type)) return 'array';
    if (isForeign(type.symbol) && type.symbol.name !== '__type') return type.symbol.name;
    if (isClass(type) && !type.getProperty('prototype')) return this.classNames.get(type.symbol) ?? 'object';
  }

  /** The objects of a union are told apart by their `type`. */
  #variantOf(type, union) {
    const tag = union.filter((other) => !this.#wordFor(other)).length > 1 && type.getProperty('type');
    return tag ? ` type=${this.checker.typeToString(this.checker.getTypeOfSymbol(tag))}` : '';
  }

  #readMembers(side, name, type) {
    const { checker, surface } = this;
    if (this.#open.has(type)) return;
    this.#open.add(type);
    if (!(name in surface[side])) surface.add(side, name, 'object');
    for (const member of checker.getPropertiesOfType(type)) {
      if (member.name === 'prototype' || modifiersOf(member) & ts.ModifierFlags.NonPublicAccessibilityModifier)
        continue;
      const memberName = `${name} ${member.name}`;
      if (isForeign(member)) surface.add(side, memberName, 'inherited');
      else this.#readType(side, memberName, checker.getTypeOfSymbol(member));
      if (side === 'accepts' && !(member.flags & ts.SymbolFlags.Optional)) surface.add(side, memberName, REQUIRED);
    }
    for (const index of checker.getIndexInfosOfType(type)) this.#readType(side, `${name} [key]`, index.type);
    this.#open.delete(type);
    for (const call of [...type.getCallSignatures(), ...type.getConstructSignatures()])
      this.#readCall(side, name, call);
  }

  #readCall(side, name, signature) {
    for (const [index, parameter] of signature.parameters.entries()) {
      const [parameterName, declaration] = [`${name} (${index})`, parameter.valueDeclaration];
      this.#readType(OPPOSITE[side], parameterName, this.checker.getTypeOfSymbol(parameter));
      const isOptional = this.checker.isOptionalParameter(declaration) || declaration.dotDotDotToken;
      if (side === 'gives' && !isOptional) this.surface.add('accepts', parameterName, REQUIRED);
    }
    this.#readType(side, `${name} ()`, signature.getReturnType());
  }
}

export async function readExports({ root, manifest }, surface) {
  const { resolve } = createRequire(join(root, 'package.json'));
  const entries = Object.keys(manifest.exports).map((subpath) => manifest.name + subpath.slice(1));
  for (const entry of entries) surface.add('declares', `export ${entry}`, 'module');
  const modules = entries.filter((entry) => resolve(entry).endsWith('.js'));
  const declarationsOf = (entry) => resolve(entry).replace(/\.js$/, '.d.ts');
  const program = ts.createProgram(modules.map(declarationsOf), {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    lib: ['lib.es2023.d.ts'],
    types: ['node'],
    typeRoots: [join(import.meta.dirname, '../../../node_modules/@types')],
  });
  const checker = program.getTypeChecker();
  const reader = new TypeReader(checker, surface);

  const exported = [];
  for (const entry of modules) {
    const values = await import(pathToFileURL(resolve(entry)));
    const file = checker.getSymbolAtLocation(program.getSourceFile(declarationsOf(entry)));
    for (const alias of checker.getExportsOfModule(file)) {
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      reader.classNames.set(symbol, alias.name);
      exported.push([`export ${entry} ${alias.name}`, symbol, alias.name in values]);
    }
  }
  for (const parameters of exported) reader.readExport(...parameters);
}
