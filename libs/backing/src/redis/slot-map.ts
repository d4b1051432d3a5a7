import { CommandError, TRY_AGAIN, type Connection } from './connection.js';
import { nameOf, type NodeAddress } from './node-url.js';

/** Several nodes are asked at once, so that a hung one does not hold up the answer. */
const NODES_ASKED = 3;

type NodeReply = [host: Buffer | null, port: number];
type SlotsReply = [first: number, last: number, master: NodeReply, ...replicas: NodeReply[]][];

interface SlotRange {
  readonly first: number;
  readonly last: number;
  readonly master: NodeAddress;
}

/** Which master of a cluster serves which hash slots, as last heard. */
export class SlotMap {
  private ranges: SlotRange[] = [];
  private known: readonly NodeAddress[];
  private turn = 0;
  private refreshing: Promise<void> | undefined;

  constructor(
    private readonly seeds: readonly NodeAddress[],
    private readonly connectionTo: (node: NodeAddress) => Connection,
  ) {
    this.known = seeds;
  }

  get masters(): NodeAddress[] {
    return distinct(this.ranges.map(({ master }) => master));
  }

  /** If the owner is not known, returns some other node, which will answer with a redirection. */
  ownerOf(hashSlot: number): NodeAddress {
    const range = this.ranges.find(({ first, last }) => first <= hashSlot && hashSlot <= last);
    return range?.master ?? this.known[this.turn % this.known.length];
  }

  refresh(): Promise<void> {
    return (this.refreshing ??= this.askSomeNodes().finally(() => (this.refreshing = undefined)));
  }

  private async askSomeNodes(): Promise<void> {
    const count = Math.min(NODES_ASKED, this.known.length);
    const nodes = Array.from({ length: count }, () => this.known[this.turn++ % this.known.length]);
    const { asked, reply } = await Promise.any(nodes.map((node) => this.ask(node))).catch(
      ({ errors }: { errors: CommandError[] }) => {
        throw errors.find(({ code }) => code !== TRY_AGAIN) ?? errors[0];
      },
    );
    const addressOf = ([host, port]: NodeReply): NodeAddress => announced(host?.toString(), port, asked);
    this.ranges = reply.map(([first, last, master]) => ({ first, last, master: addressOf(master) }));
    this.known = distinct([...this.seeds, ...reply.flatMap(([, , ...members]) => members.map(addressOf))]);
  }

  private async ask(asked: NodeAddress): Promise<{ asked: NodeAddress; reply: SlotsReply }> {
    const reply = await this.connectionTo(asked).call<SlotsReply>('cluster', ['slots']);
    if (reply.length === 0) throw new CommandError(asked, 'the cluster has no slots assigned', TRY_AGAIN);
    return { asked, reply };
  }
}

export interface Redirection {
  readonly node: NodeAddress;
  /** The key's slot is on its way to the node, which does not own it yet. */
  readonly isAsking: boolean;
}

export function redirectionIn({ reason, node }: CommandError): Redirection | undefined {
  const [, kind, host, port] = /^(MOVED|ASK) \d+ (.*):(\d+)$/.exec(reason) ?? [];
  return kind ? { node: announced(host, Number(port), node), isAsking: kind === 'ASK' } : undefined;
}

/** A reply may leave the host out. It then means the host of the node that replied. */
function announced(host: string | undefined, port: number, speaker: NodeAddress): NodeAddress {
  const speakerHost = 'host' in speaker ? speaker.host : 'localhost';
  return { host: host && host !== '?' ? host : speakerHost, port };
}

function distinct(nodes: readonly NodeAddress[]): NodeAddress[] {
  return [...new Map(nodes.map((node) => [nameOf(node), node])).values()];
}
