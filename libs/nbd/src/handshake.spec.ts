import { describe, expect, it } from '@jest/globals';
import { connect, listExports, NbdClient } from './testing/client.js';
import { GIB, Rig, until } from './testing/rig.js';
import { OPTION, optionFrame, type OptionReply, REPLY, sized, u16, u32, u64 } from './testing/wire.js';

const types = (replies: OptionReply[]) => replies.map((reply) => reply.type);
const hex = (...pieces: Buffer[]) => Buffer.concat(pieces).toString('hex');
const queries = (name: string, ...texts: string[]) => [sized(name), u32(texts.length), ...texts.map(sized)];

describe('the handshake', () => {
  it('lists the exports', async () => {
    expect(await listExports((await Rig.start()).address)).toEqual(['disk', 'tiny']);
  });

  it('gives one item per INFO reply, agrees with GO, and keeps nothing open for INFO', async () => {
    const rig = await Rig.start();
    const wire = await rig.greeted();
    for (const option of [OPTION.info, OPTION.go]) {
      const replies = await wire.option(option, sized(''), u16(3), u16(999), u16(3), u16(3));
      expect(replies.map((reply) => [reply.option, reply.type, hex(reply.body)])).toEqual([
        [option, REPLY.info, hex(u16(0), u64(16 * GIB), u16(0x0d6d))],
        [option, REPLY.info, hex(u16(3), u32(1), u32(4096), u32(2 ** 25))],
        [option, REPLY.ack, ''],
      ]);
      expect(rig.opened.size).toBe(option === OPTION.go ? 1 : 0);
    }
  });

  it('offers DF with structured replies', async () => {
    const wire = await (await Rig.start()).greeted();
    await wire.option(OPTION.structured);
    const [info] = await wire.option(OPTION.go, sized('tiny'), u16(0));
    expect(hex(info.body)).toBe(hex(u16(0), u64(1000), u16(0x0ded)));
  });

  it.each([
    [3, 0],
    [1, 124],
    [0, 124],
  ])('answers EXPORT_NAME under client flags %d with %d zeroes', async (flags, padding) => {
    const wire = await (await Rig.start()).greeted(flags);
    wire.send(optionFrame(OPTION.exportName, Buffer.from('tiny')));
    expect(hex(await wire.receive(10 + padding))).toBe(hex(u64(1000), u16(0x0d6d), Buffer.alloc(padding)));
    expect(await new NbdClient(wire, 1000, false).read(997, 3)).toHaveLength(3);
  });

  it('acknowledges ABORT and closes', async () => {
    const wire = await (await Rig.start()).greeted();
    expect(types(await wire.option(OPTION.abort, Buffer.from('ignored')))).toEqual([REPLY.ack]);
    expect(await wire.rest()).toHaveLength(0);
  });

  it.each<[string, number, Buffer[], number]>([
    ['an unknown option with a payload', 0xfffffffe, [optionFrame(OPTION.abort)], REPLY.unsupported],
    ['extended headers', 11, [], REPLY.unsupported],
    ['STARTTLS without TLS', OPTION.startTls, [], REPLY.policy],
    ['LIST with a payload', OPTION.list, [u16(0)], REPLY.invalid],
    ['STRUCTURED_REPLY with a payload', OPTION.structured, [u16(0)], REPLY.invalid],
    ['an unknown export', OPTION.go, [sized('nope'), u16(0)], REPLY.unknown],
    ['an empty GO', OPTION.go, [], REPLY.invalid],
    ['a name that overruns', OPTION.go, [u32(0xffffffff), u16(0)], REPLY.invalid],
    ['a count that overruns', OPTION.info, [sized('disk'), u16(2), u16(3)], REPLY.invalid],
    ['trailing bytes', OPTION.go, [sized('disk'), u16(0), u16(0)], REPLY.invalid],
    ['a name with a NUL', OPTION.go, [sized('disk\0'), u16(0)], REPLY.invalid],
    ['a name that is not UTF-8', OPTION.go, [sized(Buffer.of(0xff)), u16(0)], REPLY.invalid],
    ['a name that is too long', OPTION.go, [sized('x'.repeat(4097)), u16(0)], REPLY.tooBig],
    ['a context before structured replies', OPTION.setMeta, queries('disk', 'base:allocation'), REPLY.invalid],
    ['four billion queries', OPTION.listMeta, [sized('disk'), u32(0xffffffff)], REPLY.invalid],
  ])('refuses %s and goes on', async (_, option, fields, type) => {
    const wire = await (await Rig.start()).greeted();
    expect(await wire.option(option, ...fields)).toMatchObject([{ option, type }]);
    expect(types(await wire.option(OPTION.go, sized('disk'), u16(0)))).toEqual([REPLY.info, REPLY.ack]);
  });

  it('shows the client why an export refuses it', async () => {
    await expect(connect((await Rig.start()).address, 'locked')).rejects.toThrow(
      'policy: This export was not shut down',
    );
  });

  it.each<[string, number, Buffer]>([
    ['unknown client flags', 7, Buffer.alloc(0)],
    ['a wrong magic number', 3, Buffer.from('GET / HTTP/1.1\r\n\r\n')],
    ['EXPORT_NAME of an unknown export', 3, optionFrame(OPTION.exportName, Buffer.from('nope'))],
  ])('closes without a reply on %s', async (_, flags, bytes) => {
    const wire = await (await Rig.start()).greeted(flags);
    wire.send(bytes);
    expect(await wire.rest()).toHaveLength(0);
  });

  it('survives a catalog that throws', async () => {
    const rig = await Rig.start();
    rig.expectedCrashes = 1;
    rig.catalog.list = () => {
      throw new Error('broken');
    };
    await expect(listExports(rig.address)).rejects.toThrow('closed');
    await (await rig.client()).flush();
  });

  it('drops a connection when the catalog says so', async () => {
    const rig = await Rig.start();
    const client = await rig.client();
    for (const { disconnect } of rig.opened) disconnect();
    await expect(client.flush()).rejects.toThrow('closed');
    await until(() => rig.opened.size === 0);
  });
});

describe('metadata contexts', () => {
  it.each<[number, string[], boolean]>([
    [OPTION.listMeta, [], true],
    [OPTION.listMeta, ['base:'], true],
    [OPTION.listMeta, ['qemu:dirty-bitmap:a', 'base:other'], false],
    [OPTION.setMeta, [], false],
    [OPTION.setMeta, ['base:'], false],
    [OPTION.setMeta, ['other:', 'base:allocation', 'base:allocation'], true],
  ])('option %d with %j matches: %s', async (option, texts, matches) => {
    const wire = await (await Rig.start()).greeted();
    await wire.option(OPTION.structured);
    const replies = await wire.option(option, ...queries('disk', ...texts));
    expect(types(replies)).toEqual(matches ? [REPLY.meta, REPLY.ack] : [REPLY.ack]);
    if (matches)
      expect(hex(replies[0].body)).toBe(hex(u32(option === OPTION.setMeta ? 1 : 0), Buffer.from('base:allocation')));
  });

  it.each<[string, Buffer[]]>([
    ['a choice for another export', queries('tiny', 'base:allocation')],
    ['an empty choice', queries('disk')],
    ['a failed choice', [u16(1)]],
  ])('forgets the choice after %s', async (_, fields) => {
    const wire = await (await Rig.start()).greeted();
    await wire.option(OPTION.structured);
    await wire.option(OPTION.setMeta, ...queries('disk', 'base:allocation'));
    await wire.option(OPTION.setMeta, ...fields);
    await wire.option(OPTION.go, sized('disk'), u16(0));
    await expect(new NbdClient(wire, 0, true).blockStatus(0, 512)).rejects.toThrow('EINVAL: no metadata context');
  });
});
