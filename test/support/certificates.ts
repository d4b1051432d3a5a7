import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A key and its certificate, in a folder that is laid out as QEMU and libnbd expect. */
export interface Identity {
  readonly folder: string;
  readonly certPath: string;
  readonly keyPath: string;
  /** PEM contents. */
  readonly cert: string;
  readonly key: string;
}

function makeCertificate(
  folder: string,
  role: string,
  commonName: string,
  extensions: string[],
  issuer?: Identity,
): Identity {
  const [certPath, keyPath] = [join(folder, `${role}-cert.pem`), join(folder, `${role}-key.pem`)];
  mkdirSync(folder, { recursive: true });
  const args = [
    ...'req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
    ...['-subj', `/CN=${commonName}`, '-out', certPath, '-keyout', keyPath],
    ...extensions.flatMap((extension) => ['-addext', extension]),
    ...(issuer ? ['-CA', issuer.certPath, '-CAkey', issuer.keyPath] : []),
  ];
  execFileSync('openssl', args, { stdio: 'pipe', timeout: 20_000 });
  return { folder, certPath, keyPath, cert: readFileSync(certPath, 'utf8'), key: readFileSync(keyPath, 'utf8') };
}

/** A throwaway certificate authority, made with OpenSSL 3. Its own folder suits a client that has no certificate. */
export class Authority {
  readonly root: Identity;

  constructor(folder: string, name = 'Test authority') {
    this.root = makeCertificate(folder, 'ca', name, [
      'basicConstraints=critical,CA:TRUE',
      'keyUsage=critical,keyCertSign',
    ]);
  }

  /** Valid for `localhost` and 127.0.0.1. */
  server(): Identity {
    return this.issue('server', 'localhost', this, ['subjectAltName=DNS:localhost,IP:127.0.0.1']);
  }

  /** `trusts` is the authority whose servers the client will accept. */
  client(commonName: string, trusts: Authority = this): Identity {
    return this.issue('client', commonName, trusts, []);
  }

  private issue(role: 'server' | 'client', commonName: string, trusts: Authority, extensions: string[]): Identity {
    const folder = join(this.root.folder, `${role}-${commonName}`);
    const usage = [
      'basicConstraints=CA:FALSE',
      'keyUsage=digitalSignature,keyEncipherment',
      `extendedKeyUsage=${role}Auth`,
    ];
    const identity = makeCertificate(folder, role, commonName, [...usage, ...extensions], this.root);
    copyFileSync(trusts.root.certPath, join(folder, 'ca-cert.pem'));
    return identity;
  }
}
